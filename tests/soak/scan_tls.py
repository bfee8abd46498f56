"""Runs testssl.sh against a daemon on loopback. Fails on a finding of medium severity or above.

`make test-tls` starts it in an empty network namespace, so that the scanner can reach nothing else.
"""
import json
import os
import subprocess
import sys

from harness import ROOT, Edge, Origin, authority, tool

UNPACKED = ROOT / "build/deps/testssl"
SERIOUS = ("MEDIUM", "HIGH", "CRITICAL", "FATAL")

# The test's own certificate lasts 30 days, and nobody could revoke it.
EXCUSED = ("cert_expirationStatus", "cert_notAfter", "cert_revocation")


def scan(edge):
    report = edge.folder / "report.json"
    environment = {**os.environ, "TESTSSL_INSTALL_DIR": str(UNPACKED / "etc/testssl"),
                   "NXCONNECT": "127.0.0.1:0",
                   "PATH": f"{ROOT}/build/deps/bin:{os.environ['PATH']}"}
    subprocess.run(
        ["bash", UNPACKED / "usr/bin/testssl", "--nodns", "none", "--ip", "127.0.0.1",
         "--warnings", "batch", "--quiet", "--color", "0", "--add-ca", authority().cert,
         "--jsonfile", report, f"localhost:{edge.address('tls')[1]}"],
        env=environment, stdin=subprocess.DEVNULL)
    return json.loads(report.read_text())


def main():
    subprocess.run([tool("ip"), "link", "set", "lo", "up"], check=True)
    with Origin() as origin, Edge(origin).start() as edge:
        # The kind of page that BREACH is about. A shared one is gzipped, which testssl.sh reports.
        origin.serve("/", "secret " * 1000,
                     {"Content-Type": "text/html", "Cache-Control": "private"})
        findings = scan(edge)
    assert any(finding["id"] == "scanTime" and finding["severity"] == "INFO"
               for finding in findings), "the scan did not finish"
    serious = [finding for finding in findings
               if finding["severity"] in SERIOUS and finding["id"] not in EXCUSED]
    for finding in serious:
        print("{severity} {id}: {finding}".format(**finding))
    print(f"{len(findings)} findings, {len(serious)} of medium severity or above")
    sys.exit(bool(serious))


if __name__ == "__main__":
    main()
