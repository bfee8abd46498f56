"""Verify an update, write it to the spare slot and reboot into it.

If the box does not then work as well as it does now, it returns to this slot by itself.
"""
import argparse
import fcntl
import json
import os
import signal
import time
from pathlib import Path
from typing import BinaryIO

from . import health, slots
from .system import BOOT, STATE, UPDATE_KEYS, Fault, run, write

BOOT_STATE = BOOT / "boot-state"
# Written by one version and read by another.
PENDING = STATE / "update.json"
GUARD = Path("/run/ringside-guard.pid")
STEADY_S = 10


def running_slot() -> str:
    return "b" if "ringside.slot=b" in Path("/proc/cmdline").read_text().split() else "a"


def describe() -> list[str]:
    version = Path("/usr/lib/ringside/version").read_text().strip()
    lines = [f"{version} in slot {running_slot()}{', on trial' if GUARD.exists() else ''}"]
    if PENDING.exists() and (pending := json.loads(PENDING.read_text()))["slot"] != running_slot():
        armed = slots.read_boot_state(BOOT_STATE).get("trial")
        lacked = ", ".join(pending.get("lacked", [])) or "it crashed, hung or lost power"
        lines.append(f"{pending['version']} will be tried at the next boot" if armed else
                     f"{pending['version']} was rolled back; what failed: {lacked}")
    return lines


def install(update: BinaryIO, timeout_s: int) -> None:
    def disarm() -> None:
        slots.write_boot_state(BOOT_STATE, slot=slot)
        PENDING.unlink(missing_ok=True)
        print(f"The signature is good. Writing slot {spare}.", flush=True)

    if GUARD.exists():
        raise Fault("this slot is still on trial, and the other is the way back; try again later")
    slot = running_slot()
    spare = "b" if slot == "a" else "a"
    manifest = slots.write_update(update, UPDATE_KEYS, BOOT / f"slot-{spare}", disarm)
    write(PENDING, json.dumps({"format": 1, "version": manifest.version, "slot": spare,
                               "timeout_s": timeout_s, "needs": sorted(health.working())}))
    slots.write_boot_state(BOOT_STATE, slot=slot, trial=spare, timeout_s=timeout_s)
    print(f"{manifest.version} is in slot {spare}, and has {timeout_s} s to become healthy.")


def judge() -> None:
    """Runs in a slot on trial. Its failure reboots the box, and GRUB has forgotten the trial."""
    pending = json.loads(PENDING.read_text())
    healthy_since = None
    while True:
        lacked = set(pending["needs"]) - health.working()
        uptime_s = time.clock_gettime(time.CLOCK_BOOTTIME)
        healthy_since = None if lacked else healthy_since or uptime_s
        if healthy_since and uptime_s - healthy_since >= STEADY_S:
            break
        if lacked and uptime_s > pending["timeout_s"]:
            write(PENDING, json.dumps(pending | {"lacked": sorted(lacked)}))
            raise Fault(f"rolling back; what failed: {', '.join(sorted(lacked))}")
        time.sleep(2)
    os.kill(int(GUARD.read_text()), signal.SIGKILL)
    slots.write_boot_state(BOOT_STATE, slot=running_slot())
    PENDING.unlink()
    GUARD.unlink()
    print(f"{pending['version']} is healthy, and slot {running_slot()} is now the one to boot.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("file", metavar="FILE", nargs="?", type=argparse.FileType("rb"),
                        help="from `make update`; - is standard input")
    choice.add_argument("--status", action="store_true", help="say which version and slot run")
    choice.add_argument("--judge", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--timeout", metavar="SECONDS", type=int, default=300,
                        help="how long the update has to become healthy (default 300)")
    parser.add_argument("--no-reboot", action="store_true", help="try it at the next boot")
    arguments = parser.parse_args()
    if not 30 <= arguments.timeout <= 86400:
        parser.error("--timeout is from 30 to 86400")
    if arguments.status:
        print("\n".join(describe()))
    elif arguments.judge:
        judge()
    else:
        with open("/run/ringside-update.lock", "w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Fault("another update is being written") from None
            install(arguments.file, arguments.timeout)
            if not arguments.no_reboot:
                print("Draining and rebooting.", flush=True)
                run("systemctl", "--no-block", "reboot")
