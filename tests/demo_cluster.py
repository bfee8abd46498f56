"""`make run-cluster`: three nodes and etcd on loopback, in front of the demo origin."""
import argparse
import contextlib
import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from demo import BINARY, start_demo_origin

ETCD = BINARY.parent / "deps/bin/etcd"
ETCD_URL = "https://127.0.0.1:7379"
NODES = {"a": 1, "b": 2, "c": 3}
PATIENCE_S = 30
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


class Demo(contextlib.ExitStack):
    def __init__(self, binary):
        super().__init__()
        self.binary = binary
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="ringside-")))
        self.processes = []

    def spawn(self, *command):
        """In a session of its own, so that Ctrl-C stops the nodes before etcd."""
        process = self.enter_context(subprocess.Popen(command, cwd=self.folder,
                                                      start_new_session=True))
        self.callback(process.terminate)
        self.processes.append(process)

    def ringside(self, *arguments):
        return subprocess.run([self.binary, *arguments], cwd=self.folder, text=True,
                              capture_output=True)

    def wait_for(self, node, words, condition):
        """Repeats a subcommand until it works, with an answer that meets the condition."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            result = self.ringside(*words, "--json", "--control", f"{node}.sock")
            if result.returncode == 0 and condition(json.loads(result.stdout)):
                return
            if time.monotonic() > deadline or any(process.poll() for process in self.processes):
                sys.exit(f"The demo did not start. {result.stderr}")
            time.sleep(0.05)

    def start_etcd(self):
        self.spawn(ETCD, "--data-dir=etcd", "--logger=zap", "--log-level=error",
                   f"--listen-client-urls={ETCD_URL}", f"--advertise-client-urls={ETCD_URL}",
                   "--listen-peer-urls=http://127.0.0.1:7380", "--client-cert-auth",
                   "--cert-file=etcd.crt", "--key-file=etcd.key", "--trusted-ca-file=ca.crt")

    def start_node(self, name, number):
        (self.folder / f"{name}.yaml").write_text(json.dumps({
            "listen": f"127.0.0.1:808{number}", "control": f"{name}.sock", "workers": 2,
            "stores": f"{name}.store:256M", "kernel": {"sockmap": False},
            "cluster": {"node": name, "etcd": ETCD_URL, "listen": f"127.0.0.1:744{number}",
                        "listen_plaintext": f"127.0.0.1:708{number}", "ca": "ca.crt",
                        "certificate": {"chain": f"{name}.crt", "key": f"{name}.key"}}}))
        self.spawn(self.binary, "serve", "--config", f"{name}.yaml")

    def start(self):
        self.ringside("cluster", "certify", ".", "etcd=127.0.0.1", *NODES).check_returncode()
        self.start_etcd()
        for name, number in NODES.items():
            self.start_node(name, number)
        for name in NODES:
            self.wait_for(name, ["cluster"], lambda answer: len(answer["members"]) == len(NODES))
        (self.folder / "zones.yaml").write_text(json.dumps(
            {"zones": {"demo": {"hosts": "*", "origin": start_demo_origin()}}}))
        self.wait_for("a", ["zone", "apply", "zones.yaml"], bool)
        for name in NODES:
            self.wait_for(name, ["zone", "list"], lambda answer: answer["zones"])


def interrupt(*_):
    """Only once: a second signal would cut the stop short, and leave the nodes running."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default=BINARY)
    binary = parser.parse_args().binary
    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)
    with contextlib.suppress(KeyboardInterrupt), Demo(binary) as demo:
        demo.start()
        control = f"--control {demo.folder}/a.sock"
        print("\nAsk each node for the same page. The origin is asked once:\n")
        for number in NODES.values():
            print(f"    curl -i -H Host:demo.test http://127.0.0.1:808{number}/")
        print(f"\nThen look at the cluster, and purge the page everywhere:\n\n"
              f"    {binary} cluster {control}\n"
              f"    {binary} purge --wait http://demo.test/ {control}\n\n"
              "Ctrl-C stops it.", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
