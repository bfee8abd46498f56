"""The two slots, and the sector in which GRUB and updates agree on which to boot."""
import hashlib
import json
import os
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Callable

from .system import Fault, attempt

SECTOR_BYTES = 512
BOOT_STATE_OFFSET = SECTOR_BYTES  # After the tar header that makes it a file to GRUB
PIECE_BYTES = 1 << 20
MAX_MANIFEST_BYTES = 16384
FORMAT = 1
NOT_AN_UPDATE = "this is not a whole Ringside update; make one with `make update`"


def read_boot_state(device: Path) -> dict[str, str]:
    with device.open("rb") as file:
        file.seek(BOOT_STATE_OFFSET)
        lines = file.read(SECTOR_BYTES).decode(errors="replace").splitlines()
    return dict(line.split("=", 1) for line in lines if "=" in line)


def write_boot_state(device: Path, **variables: object) -> None:
    """It is one sector, which a drive writes whole or not at all."""
    block = "# GRUB Environment Block\n" + "".join(
        f"{name}={value}\n" for name, value in variables.items())
    with device.open("r+b", buffering=0) as file:
        file.seek(BOOT_STATE_OFFSET)
        file.write(block.encode().ljust(SECTOR_BYTES, b"#"))
        os.fsync(file.fileno())


@dataclass
class Manifest:
    version: str
    size: int
    sha256: str


def _member(archive: tarfile.TarFile, name: str, max_bytes: int) -> BinaryIO:
    member = archive.next()
    if not member or member.name != name or not member.isfile() or member.size > max_bytes:
        raise Fault(NOT_AN_UPDATE)
    return archive.extractfile(member)


def _verified_manifest(archive: tarfile.TarFile, keys: Path) -> Manifest:
    if not keys.exists() or not keys.read_text():
        raise Fault("no key may sign updates; add one to machine.update_keys and boot again")
    manifest = _member(archive, "manifest", MAX_MANIFEST_BYTES).read()
    with tempfile.NamedTemporaryFile(buffering=0) as signature:
        signature.write(_member(archive, "manifest.sig", MAX_MANIFEST_BYTES).read())
        if attempt("ssh-keygen", "-Y", "verify", "-n", "ringside-update", "-I", "operator",
                   "-f", keys, "-s", signature.name, given=manifest).returncode != 0:
            raise Fault("the signature is not that of a key in machine.update_keys")
    fields = json.loads(manifest)
    if fields.get("format") != FORMAT:
        raise Fault(f"the update has format {fields.get('format')}, and this box knows {FORMAT}")
    return Manifest(fields["version"], fields["bytes"], fields["sha256"])


def _write_root(root: BinaryIO, manifest: Manifest, slot: BinaryIO) -> None:
    """The first piece goes last: without it, GRUB sees no file system in a half-written slot."""
    first = root.read(PIECE_BYTES)
    slot.write(bytes(len(first)))
    slot.flush()
    os.fsync(slot.fileno())
    while piece := root.read(PIECE_BYTES):
        slot.write(piece)
    slot.flush()
    os.fsync(slot.fileno())

    # What counts is what the drive gives back.
    os.posix_fadvise(slot.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    digest = hashlib.sha256(first)
    for offset in range(len(first), manifest.size, PIECE_BYTES):
        digest.update(os.pread(slot.fileno(), min(PIECE_BYTES, manifest.size - offset), offset))
    if digest.hexdigest() != manifest.sha256:
        raise Fault("the root is not the one that was signed; the file or the drive is damaged")
    os.pwrite(slot.fileno(), first, 0)
    os.fsync(slot.fileno())


def write_update(update: BinaryIO, keys: Path, device: Path,
                 before_writing: Callable[[], None]) -> Manifest:
    """Reads the update once, so it may be a pipe. Nothing is written unless it is well signed."""
    try:
        with tarfile.open(fileobj=update, mode="r|", bufsize=65536) as archive, \
                device.open("r+b") as slot:
            manifest = _verified_manifest(archive, keys)
            if manifest.size > slot.seek(0, os.SEEK_END):
                raise Fault("the update is larger than a slot")
            root = _member(archive, "root.squashfs", manifest.size)
            before_writing()
            slot.seek(0)
            _write_root(root, manifest, slot)
    except tarfile.TarError:
        raise Fault(NOT_AN_UPDATE) from None
    return manifest
