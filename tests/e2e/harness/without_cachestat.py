"""Executes its arguments under a seccomp filter that answers cachestat with ENOSYS."""
import ctypes
import errno
import os
import struct
import sys

CACHESTAT = 451
LOAD_WORD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
RETURN_ERRNO, RETURN_ALLOW = 0x0005_0000, 0x7fff_0000
PR_SET_SECCOMP, SECCOMP_MODE_FILTER = 22, 2

if __name__ == "__main__":
    steps = [(LOAD_WORD, 0, 0, 0), (JUMP_IF_EQUAL, 0, 1, CACHESTAT),
             (RETURN, 0, 0, RETURN_ERRNO | errno.ENOSYS), (RETURN, 0, 0, RETURN_ALLOW)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.prctl(PR_SET_SECCOMP, ctypes.c_ulong(SECCOMP_MODE_FILTER), program):
        sys.exit(f"cannot install the filter: {os.strerror(ctypes.get_errno())}")
    os.execv(sys.argv[1], sys.argv[1:])
