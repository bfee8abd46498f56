"""System calls and copies for a TLS hit, counted in the emulated guest, whose kernel has kTLS."""
import json
import re
import subprocess

from harness import KIB, ROOT
from rig import print_table, progress

RARE = 0.1  # Calls for each request, below which a name is left out.


def row(encryption, size, calls, moved):
    common = ", ".join(f"{name} {calls[name]:.1f}"
                       for name in sorted(calls, key=calls.get, reverse=True)
                       if calls[name] >= RARE)
    return [f"{size // KIB:,} KiB", encryption, f"{sum(calls.values()):.1f}", common,
            *(f"{moved[route]:,.0f}" for route in ("in", "out", "sendfile"))]


def run(settings):
    progress("ktls: booting the guest")
    guest = subprocess.run([ROOT / "tests/e2e/guest/run", "-s", "-k", "test_ktls_copies"],
                           stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if guest.returncode:
        raise RuntimeError(guest.stdout)
    counts = map(json.loads, re.findall(r"^counted (\[.*\])", guest.stdout, re.MULTILINE))
    print_table("For each hit over TLS 1.3, one request at a time",
                ["body", "encrypted by", "system calls", "of which", "bytes into user space",
                 "bytes out of user space", "bytes by sendfile"],
                [row(*count) for count in sorted(counts, key=lambda count: count[1])])
