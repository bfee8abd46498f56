"""Running programs and writing files, with failures that an operator can read."""
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Callable

# Links to the drive that the box started from, and to its partitions by name.
BOOT = Path("/run/ringside-boot")
STATE = Path("/state")
HOST_KEY = STATE / "ssh/host_key"
UPDATE_KEYS = Path("/etc/ringside-update-keys")


class Fault(Exception):
    """Its text gives the cause, and the cure if there is one."""


def attempt(*command: object, given: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(list(map(str, command)), input=given, capture_output=True)


def succeeds(*command: object) -> bool:
    return attempt(*command).returncode == 0


def run(*command: object, given: bytes = b"") -> str:
    """The output of a program that must succeed."""
    result = attempt(*command, given=given)
    if result.returncode != 0:
        complaint = result.stderr.decode(errors="replace").strip().removeprefix("ringside: ")
        raise Fault(complaint or f"{command[0]} failed with status {result.returncode}")
    return result.stdout.decode(errors="replace")


def write(path: Path, content: str | bytes, mode: int = 0o644, group: str | None = None) -> None:
    """Replaces a file so that a power cut leaves either the old one or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f".{path.name}.part")
    with open(part, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if group:
            shutil.chown(part, group=group)
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    part.replace(path)
    folder = os.open(path.parent, os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def run_command(main: Callable[[], None]) -> None:
    os.umask(0o022)
    try:
        main()
    except (Fault, OSError) as fault:
        sys.exit(f"{Path(sys.argv[0]).name}: {fault}")
