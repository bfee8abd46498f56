"""System calls and copies for a TLS hit, counted in the emulated guest, whose kernel has kTLS."""
import json
import re
import subprocess

from harness import KIB, ROOT
from rig import print_table, progress


def row(protocol, encryption, size, calls, moved):
    names = ", ".join(f"{calls[name]} {name}" for name in sorted(calls, key=calls.get)[::-1])
    return [f"{size // KIB:,} KiB", "HTTP/2" if protocol == "h2" else "HTTP/1.1", encryption,
            sum(calls.values()), names,
            *(f"{moved[route]:,}" for route in ("in", "out", "sendfile"))]


def run(settings):
    progress("ktls: booting the guest")
    guest = subprocess.run([ROOT / "tests/e2e/guest/run", "-s", "-k", "test_ktls_copies"],
                           stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if guest.returncode:
        raise RuntimeError(guest.stdout)
    counts = map(json.loads, re.findall(r"^counted (\[.*\])", guest.stdout, re.MULTILINE))
    print_table("The median hit over TLS 1.3, one request at a time",
                ["body", "protocol", "encrypted by", "system calls", "of which",
                 "bytes into user space", "bytes out of user space", "bytes by sendfile"],
                [row(*count) for count in sorted(counts, key=lambda count: count[2])])
