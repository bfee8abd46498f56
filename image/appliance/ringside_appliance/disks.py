"""Choosing the data disks and opening them, encrypted or not.

Only a blank disk, or one that Ringside has made its own, is ever written to.
"""
import json
import os
from dataclasses import dataclass
from pathlib import Path

from .machine import Machine
from .system import STATE, Fault, attempt, run, write

KEY_FILE = STATE / "disk.key"
KEY_BYTES = 64
# LUKS labels. The second tells the next boot that the key is gone, and the content with it.
STORED_KEY, MEMORY_KEY = "ringside", "ringside-until-reboot"
ERASE = "to give it to Ringside, erase it with `blkdiscard --force --zeroout`"


@dataclass
class Disk:
    path: str
    tier: str


def _list_devices(*paths: str) -> list[dict]:
    return json.loads(run("lsblk", "--json", "--bytes", "--nodeps", "--output",
                          "PATH,TYPE,SIZE,RO,ROTA", *paths))["blockdevices"]


def attached(boot_drive: Path) -> list[str]:
    """Each whole disk that could be written to, but the one that the box started from."""
    return [device["path"] for device in _list_devices()
            if device["type"] == "disk" and device["size"] and not device["ro"]
            and not boot_drive.samefile(device["path"])]


def _lasting_name(device: str) -> str:
    """Kernel names change between boots, and Ringside remembers failed disks by name."""
    names = [str(link) for kind in ("id", "path")
             for link in sorted(Path(f"/dev/disk/by-{kind}").glob("*"))
             if os.path.realpath(link) == device]
    return names[0] if names else device


def _signature(path: str) -> dict[str, str]:
    result = attempt("blkid", "--probe", "--output", "export", path)
    if result.returncode not in (0, 2):
        return {"TYPE": "several formats"}
    return dict(line.partition("=")[::2]
                for line in result.stdout.decode(errors="replace").splitlines())


def _content(path: str) -> str:
    """"store", "blank" or "foreign". A store that this version cannot use is a Fault."""
    try:
        run("ringside", "store", "inspect", path)
    except Fault as fault:
        if "it is blank" in str(fault):
            return "blank"
        if "it holds something other" in str(fault):
            return "foreign"
        raise
    return "store"


def _stored_key() -> bytes:
    if not KEY_FILE.exists():
        write(KEY_FILE, os.urandom(KEY_BYTES), 0o600)
    return KEY_FILE.read_bytes()


def _encrypt(disk: Disk, keeps_key: bool) -> bytes:
    key = _stored_key() if keeps_key else os.urandom(KEY_BYTES)
    # A random key gains nothing from a slow derivation.
    run("cryptsetup", "luksFormat", "--batch-mode", "--type=luks2", "--key-file=-",
        "--cipher=aes-xts-plain64", "--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000",
        "--label", STORED_KEY if keeps_key else MEMORY_KEY, disk.path, given=key)
    return key


def _unlock(disk: Disk, key: bytes) -> str:
    name = "ringside-" + _signature(disk.path)["UUID"]
    try:
        run("cryptsetup", "open", "--key-file=-", disk.path, name, given=key)
    except Fault as fault:
        raise Fault(f"this box's key does not open it ({fault}); {ERASE}") from None
    path = f"/dev/mapper/{name}"
    # What was never written decrypts to noise.
    if _content(path) != "store":
        run("ringside", "store", "format", "--overwrite-store", "--tier", disk.tier, path)
    return path


def _open(disk: Disk, machine: Machine) -> str:
    """The path of its store."""
    encrypts, keeps_key = disk.tier in machine.encrypt.tiers, machine.encrypt.keeps_key
    # Cached bodies can look like anything, so a store's own label outranks any signature.
    content = _content(disk.path)
    if content == "store" and encrypts:
        raise Fault(f"it holds a store that is not encrypted; {ERASE}")
    if content == "store":
        return disk.path

    signature = _signature(disk.path)
    kind = signature.get("TYPE") or signature.get("PTTYPE")
    if kind == "crypto_LUKS" and signature.get("LABEL") in (STORED_KEY, MEMORY_KEY):
        reopens = signature["LABEL"] == STORED_KEY and keeps_key
        return _unlock(disk, _stored_key() if reopens else _encrypt(disk, keeps_key))
    if kind or content != "blank":
        raise Fault(f"it holds {kind or 'data'} and is left alone; {ERASE}")
    if encrypts:
        return _unlock(disk, _encrypt(disk, keeps_key))
    run("ringside", "store", "format", "--tier", disk.tier, disk.path)
    return disk.path


def open_stores(machine: Machine, devices: list[str]) -> tuple[list[dict[str, str]], list[str]]:
    """Ringside's `stores`, and a line for each disk that is not among them."""
    stores, notes = [], []
    wanted = {os.path.realpath(disk.path): (disk.path, disk.tier) for disk in machine.disks}
    for device in devices:
        if machine.take_blank_disks:
            wanted.setdefault(device, (_lasting_name(device), None))
        elif device not in wanted:
            notes.append(f"{_lasting_name(device)}: not listed in machine.disks")
    for device, (path, tier) in wanted.items():
        try:
            if device not in devices:
                raise Fault("there is no such data disk; name a whole disk, not the boot drive")
            disk = Disk(path, tier or ("hdd" if _list_devices(device)[0]["rota"] else "ssd"))
            stores.append({"path": _open(disk, machine), "tier": disk.tier})
        except Fault as fault:
            notes.append(f"{path}: {fault}")
    return stores, notes
