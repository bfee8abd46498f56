"""Stands in the place of a new binary, and holds up its upgrade at one message.

    go_between.py GATE TYPE BINARY ARGUMENT...

It becomes BINARY. A child passes the handover's messages on, but before the first one of that TYPE
it connects to the Unix socket GATE and waits for a byte: b"k" kills the new process instead.
"""
import os
import select
import signal
import socket
import sys

CHANNEL = 3


def wait_at(gate):
    with socket.socket(socket.AF_UNIX) as test:
        test.connect(gate)
        return test.recv(1) != b"k"


def relay(old, new, gate, held_type, pid):
    while True:
        for source in select.select([old, new], [], [])[0]:
            text, descriptors, _, _ = socket.recv_fds(source, 1 << 16, 1)
            if not text:
                return
            if gate and f'"type":"{held_type}"'.encode() in text:
                if not wait_at(gate):
                    os.kill(pid, signal.SIGKILL)
                    return
                gate = None
            socket.send_fds(new if source is old else old, [text], descriptors)
            for descriptor in descriptors:
                os.close(descriptor)


def main(gate, held_type, *command):
    near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    pid = os.getpid()
    if os.fork():
        os.dup2(far.fileno(), CHANNEL)
        os.execv(command[0], command)
    far.close()
    try:
        relay(socket.socket(fileno=CHANNEL), near, gate, held_type, pid)
    except ConnectionError:
        pass


if __name__ == "__main__":
    main(*sys.argv[1:])
