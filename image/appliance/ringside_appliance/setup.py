"""Check new set-up files, put them on the set-up partition and reload the node."""
import argparse
import contextlib
import shutil
import socket
import sys
import tempfile
from pathlib import Path
from typing import Iterator

from . import disks, machine
from .plan import Plan
from .report import Report
from .system import BOOT, HOST_KEY, STATE, UPDATE_KEYS, Fault, attempt, run, succeeds, write

FOLDER = Path("/etc/ringside")
CONFIGURATION = FOLDER / "ringside.yaml"
BOOT_DRIVE_STORE = Path("/var/cache/ringside/store")
STATE_RESERVE_BYTES = 8 << 30
MAX_COPIED_BYTES = 32 << 20

UNCONFIGURED = ("there is no set-up yet; put the boot drive in a laptop, edit ringside.yaml on the "
                "volume named RINGSIDE, and boot again")


@contextlib.contextmanager
def _mounted(device: Path, options: str) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp())
    try:
        run("mount", "-t", "vfat,iso9660", "-o", f"{options},nodev,nosuid,noexec", device, folder)
        try:
            yield folder
        finally:
            run("umount", folder)
    finally:
        folder.rmdir()


def _copy(source: Path, target: Path, group: str | None = None) -> None:
    """Leaves out links, and the hidden files that laptops scatter."""
    files = [path for path in source.rglob("*") if path.is_file() and not path.is_symlink()
             and not any(part[0] in ".$" for part in path.relative_to(source).parts)]
    if sum(path.stat().st_size for path in files) > MAX_COPIED_BYTES:
        raise Fault(f"the set-up files have more than {MAX_COPIED_BYTES >> 20} MiB together")
    for path in files:
        write(target / path.relative_to(source), path.read_bytes(), 0o640, group)


@contextlib.contextmanager
def _staged(partition: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        _copy(partition, Path(name))
        yield Path(name)


def _fetch() -> Plan:
    """The set-up partition's file, or else that of a seed disk."""
    FOLDER.mkdir(0o750, exist_ok=True)
    shutil.chown(FOLDER, group="ringside")
    seeds = [Path("/dev/disk/by-label", label) for label in ("cidata", "CIDATA")]
    for device in BOOT / "setup", *filter(Path.exists, seeds):
        with _mounted(device, "ro") as folder:
            _copy(folder, FOLDER, "ringside")
        plan = Plan(FOLDER)
        # The name is needed for the configuration, and its presence starts the daemon.
        CONFIGURATION.unlink(missing_ok=True)
        if plan.file:
            return plan
    plan.problems.append(UNCONFIGURED)
    return plan


def _configure_system(settings: machine.Machine) -> None:
    socket.sethostname(settings.hostname)
    write(Path("/etc/hostname"), settings.hostname + "\n")
    files = machine.network_files(settings)
    files |= {path.name: path.read_bytes() for path in FOLDER.glob("network/*.net*")}
    for name, content in files.items():
        write(Path("/etc/systemd/network", name), content)
    write(UPDATE_KEYS, "".join(f"operator {key}\n" for key in settings.update_keys))
    if settings.ssh_keys:
        write(Path("/etc/ssh/authorized_keys"), "".join(f"{key}\n" for key in settings.ssh_keys))
    if not HOST_KEY.exists():
        with tempfile.TemporaryDirectory() as folder:
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", f"{folder}/key")
            write(HOST_KEY, Path(folder, "key").read_bytes(), 0o600)


def _boot_drive_store() -> dict[str, str]:
    if BOOT_DRIVE_STORE.exists() and BOOT_DRIVE_STORE.stat().st_size:
        size = BOOT_DRIVE_STORE.stat().st_size
    else:
        free = shutil.disk_usage(STATE).free
        size = (free - min(free // 2, STATE_RESERVE_BYTES)) >> 20 << 20
    return {"path": str(BOOT_DRIVE_STORE), "size": str(size)}


def _open_stores(plan: Plan, report: Report) -> None:
    settings = plan.machine
    report.stores, report.unused_disks = disks.open_stores(settings, disks.attached(BOOT / "drive"))
    if report.stores:
        return
    if settings.disks or settings.encrypt.tiers:
        raise Fault("no data disk can be used; see below, and check machine.disks")
    if "stores" not in plan.settings:
        report.stores = [_boot_drive_store()]


def _configure_services(plan: Plan, report: Report) -> None:
    """Each service starts only if its configuration file exists."""
    if Path("/run/ringside-state-lost").exists():
        raise Fault("the state partition cannot be used; write the image to a sound drive")
    if plan.machine.etcd:
        for name, path in plan.cluster_files().items():
            write(Path("/etc/etcd", name), path.read_bytes(), 0o640, "etcd")
        write(Path("/etc/default/etcd"), machine.etcd_environment(plan.machine, "/etc/etcd"))
    _open_stores(plan, report)
    write(CONFIGURATION, plan.configuration(report.stores), 0o640, "ringside")
    if plan.bird:
        write(Path("/etc/bird/bird.conf"), plan.bird, 0o640, "bird")


def boot() -> None:
    report = Report()
    attempt("udevadm", "settle", "--timeout=120")
    try:
        plan = _fetch()
    except (Fault, OSError) as fault:
        CONFIGURATION.unlink(missing_ok=True)
        plan = None
        report.problems.append(f"the set-up files cannot be read: {fault}")
    try:
        _configure_system(plan.machine if plan else machine.Machine())
        report.problems += plan.problems if plan else []
        if not report.problems:
            _configure_services(plan, report)
    except (Fault, OSError) as fault:
        report.problems.append(str(fault))
    report.save()
    for line in report.problems + report.unused_disks:
        print(line)


def saved_file() -> bytes:
    """The one that a boot would take from the set-up partition, or else the template."""
    with _mounted(BOOT / "setup", "ro") as partition, _staged(partition) as staged:
        return (Plan(staged).file or staged / "ringside.yaml").read_bytes()


def install(files: list[Path]) -> None:
    with _mounted(BOOT / "setup", "rw") as partition, _staged(partition) as staged:
        # To FAT, names that differ only in case are one file.
        spellings = {path.name.lower(): path.name for path in staged.iterdir()}
        sources = {spellings.get(file.name.lower(), file.name): file for file in files}
        for saved_name, file in sources.items():
            shutil.copyfile(file, staged / saved_name)
        plan = Plan(staged)
        if plan.problems or not plan.file:
            raise Fault("\n".join(plan.problems) or "one of the files must be ringside.yaml")
        for saved_name in sources:
            write(partition / saved_name, (staged / saved_name).read_bytes())
        print("Saved. Zones and certificates apply at once, the rest at the next boot.")
        if succeeds("systemctl", "is-active", "ringside"):
            plan.file.unlink()
            _copy(staged, FOLDER, "ringside")
            write(CONFIGURATION, plan.configuration(Report.load().stores), 0o640, "ringside")
            print(run("ringside", "reload"), end="")
        else:
            print("The node is not serving, so it needs that boot.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("files", metavar="FILE", nargs="*", type=Path, default=[],
                        help="ringside.yaml, or a file that it names")
    choice.add_argument("--show", action="store_true", help="print the saved set-up file")
    choice.add_argument("--boot", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.boot:
        boot()
    elif arguments.show:
        sys.stdout.buffer.write(saved_file())
    else:
        install(arguments.files)
