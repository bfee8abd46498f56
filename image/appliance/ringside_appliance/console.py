"""Show the box's addresses, disks and route, or what to fix."""
import argparse
import contextlib
import functools
import os
import socket
import time
from typing import Any

from . import health, update
from .report import Report
from .system import HOST_KEY, attempt

REFRESH_S = 5


def _last_words() -> str:
    return attempt("journalctl", "--boot", "--quiet", "--lines=1", "--output=cat",
                   "--identifier=ringside").stdout.decode(errors="replace").strip()


@functools.cache
def _host_key() -> list[str]:
    return attempt("ssh-keygen", "-lf", HOST_KEY).stdout.decode().split()[1:2]


def _route(status: dict[str, Any]) -> list[str]:
    sessions = [f"BGP {name}: {state}" for name, state in health.bgp_sessions().items()]
    route = status.get("anycast")
    return [f"{route['state']}: {route['reason']}" if route else "nothing is announced", *sessions]


def screen() -> str:
    """It holds no counters, so that it changes only when something has happened."""
    report, status = Report.load(), health.node_status()
    if status:
        state = [status["state"], *(f"lacks {lack}" for lack in status["lacks"])]
    else:
        state = ["NOT SERVING", *([] if report.problems else [_last_words()])]
    rows = {
        "State": state,
        "To fix": report.problems,
        "Version": update.describe(),
        "Network": [f"{link['name']} {link['mac']} {link['state']} "
                    f"{' '.join(link['addresses']) or 'no address'}"
                    for link in health.interfaces()],
        "Disks": [f"{disk['path']} {disk['tier']} {disk['size_bytes'] / (1 << 30):.1f} GiB "
                  f"{disk['state']} {disk['problem'] or ''}" for disk in status.get("disks", [])],
        "Not used": report.unused_disks,
        "Route": _route(status),
        "Host key": _host_key(),
    }
    lines = [f"Ringside on {socket.gethostname()}"] + [
        f"  {'' if number else title:9} {value}".rstrip()
        for title, values in rows.items() for number, value in enumerate(values)]
    return "".join("".join(c if c.isprintable() else "?" for c in line) + "\n" for line in lines)


def _show(terminal: str, text: str) -> None:
    """A screen is redrawn and a serial line appended to. Either may be absent or stopped."""
    start = "\n" if "ttyS" in terminal else "\033[H\033[2J"
    with contextlib.suppress(OSError):
        descriptor = os.open(terminal, os.O_WRONLY | os.O_NOCTTY | os.O_NONBLOCK)
        try:
            os.write(descriptor, (start + text).encode())
        finally:
            os.close(descriptor)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("terminals", metavar="TERMINAL", nargs="*",
                        help="keep these up to date, instead of printing once")
    terminals = parser.parse_args().terminals
    if not terminals:
        print(screen(), end="")
        return
    shown, shown_at = None, 0.0
    while True:
        # Now and then in any case, for whoever has just plugged in.
        if (text := screen()) != shown or time.monotonic() - shown_at > 60:
            shown, shown_at = text, time.monotonic()
            for terminal in terminals:
                _show(terminal, text)
        time.sleep(REFRESH_S)
