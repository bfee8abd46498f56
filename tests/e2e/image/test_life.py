"""One box, booted by UEFI, from its first response through power cuts and updates.

Boots are slow, so the scenarios share the box, and each leaves it serving.
"""
import hashlib
import json
import re
import shutil
import subprocess
import time

import pytest

from box import BOX_ADDRESS, BUILT, SERVICE_ADDRESS, SITE_ADDRESS, Box, make_key, run
from harness import MIB, ROOT, Seeded, tool
from harness.host import scratch_folder
from harness.network import Network

pytestmark = [pytest.mark.needs_root, pytest.mark.time_limit(1800)]

VIDEO = Seeded(3 * MIB)
ROUTER = f"""
router id {SITE_ADDRESS};
protocol device {{}}
protocol kernel {{ ipv4 {{ export all; }}; }}
protocol bgp box {{
    local {SITE_ADDRESS} as 64500; neighbor {BOX_ADDRESS} as 64501;
    passive; error wait time 1, 1; ipv4 {{ import all; export none; }};
}}
"""


def digest(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def is_routed(box):
    return f"via {BOX_ADDRESS}" in box.site.ip(f"route show {SERVICE_ADDRESS}/32")


def wait_until_serving(box, *patterns):
    screen = box.wait_for_screen(r"State +ready", r"Route +announced", "Established", *patterns)
    box.wait(lambda: is_routed(box), "the route")
    return screen


@pytest.fixture(scope="module")
def box():
    with Network() as network:
        folder = scratch_folder()
        network.callback(shutil.rmtree, folder)
        box = Box(network, folder)
        (folder / "router.conf").write_text(ROUTER)
        box.site.spawn(tool("bird"), "-f", "-c", folder / "router.conf", "-s", folder / "router")
        box.origin = box.site.origin()
        box.origin.serve("/video", VIDEO, {"Cache-Control": "max-age=86400"})
        for serial in "one", "two", "foreign":
            box.add_disk(serial)
        run("mkfs.ext4", "-q", box.disks["foreign"], "16M")
        box.foreign_digest = digest(box.disks["foreign"])
        box.set_up({
            "machine": box.machine(take_blank_disks=True),
            "service_addresses": [SERVICE_ADDRESS],
            "kernel": {"interfaces": ["enp0s2"]},
            "anycast": {"asn": 64501, "neighbors": [{"address": SITE_ADDRESS, "asn": 64500}],
                        # An emulated machine may stall for seconds.
                        "watchdog": "30s", "converge": "1s",
                        "probe": {"interval": "2s", "timeout": "20s", "rise": 1}},
            "zones": {"site": {"hosts": "localhost", "origin": box.origin.url,
                               "certificates": {"chain": "site.pem", "key": "site.key"}}}})
        box.power_on()
        box.first_screen = wait_until_serving(box)
        box.get("/video", SERVICE_ADDRESS).check(VIDEO)
        box.boot_s = time.monotonic() - box.started_at
        yield box


def check_that_it_is_warm(box):
    response = box.get("/video", SERVICE_ADDRESS)
    response.check(VIDEO)
    assert "Ringside; hit" in response.headers["Cache-Status"]


def test_it_announces_and_serves_https_through_ktls_sendfile(box, record):
    record(f"boot: {box.boot_s:.0f} s from power-on to a response on the announced address")

    box.wait_for_sendfile("/video", VIDEO, SERVICE_ADDRESS)

    assert not re.search(r"TlsTxSw\s+0\n", box.ssh("cat /proc/net/tls_stat"))


def test_bpftool_shows_xdp_on_the_port(box):
    attached = json.loads(box.ssh("bpftool --json net show"))[0]["xdp"]

    assert [program["devname"] for program in attached] == ["enp0s2"]


def test_the_console_shows_addresses_and_disks(box):
    assert "Ringside on edge1" in box.first_screen and f"{BOX_ADDRESS}/24" in box.first_screen
    assert len(re.findall(r"virtio-(one|two) hdd 0.5 GiB active", box.first_screen)) == 2
    assert "virtio-foreign: it holds ext4 and is left alone" in box.first_screen
    assert "lacks" not in box.first_screen


def test_the_system_is_read_only_tuned_and_whole(box):
    facts = box.ssh("""findmnt -no FSTYPE,VFS-OPTIONS /; sysctl -n net.ipv4.tcp_congestion_control
        systemctl is-system-running; systemctl --failed --no-legend
        systemctl is-active etcd systemd-timesyncd
        ps -o user= -p $(systemctl show --value -p MainPID ringside)
        lsblk -no SIZE /run/ringside-boot/state""").split()

    assert facts == ["squashfs", "ro,relatime", "bbr", "running", "inactive", "active", "ringside",
                     "2.9G"]


def test_systemd_follows_an_upgrade_in_place(box):
    def unit():
        shown = box.ssh("systemctl show -p MainPID,NRestarts,WatchdogTimestampMonotonic ringside")
        return dict(line.split("=") for line in shown.split())
    box.origin.serve("/upgraded", b"kept")
    box.get("/upgraded")
    before = unit()

    pid = json.loads(box.ssh("ringside upgrade --json"))["pid"]

    box.wait(lambda: box.attempt(f"test -d /proc/{before['MainPID']}").returncode, "the old end")
    fed = unit()["WatchdogTimestampMonotonic"]
    box.wait(lambda: unit()["WatchdogTimestampMonotonic"] != fed, "the watchdog's next ping")
    assert (unit()["MainPID"], unit()["NRestarts"]) == (str(pid), before["NRestarts"])
    assert box.get("/upgraded").body == b"kept" and box.origin.count("/upgraded") == 1


@pytest.mark.slow
def test_a_new_set_up_file_is_checked_saved_and_applied(box):
    box.origin.serve("/new", b"from a new zone")
    add = ("ringside-setup --show > ringside.yaml && echo '  added: {hosts: 10.0.0.2, %s: \"%s\"}' "
           ">> ringside.yaml && ringside-setup ringside.yaml")

    refused = box.attempt(add % ("orign", box.origin.url))
    box.ssh(add % ("origin", box.origin.url))

    assert refused.returncode == 1 and re.search(r"line \d+: .*orign", refused.stderr)
    assert "added" in run("mtype", "-i", f"{box.drive}@@1M", "::ringside.yaml")
    with box.site.client((BOX_ADDRESS, 80), host=BOX_ADDRESS) as client:
        assert client.get("/new").body == b"from a new zone"


def sign(box, root, version, key=None):
    update = box.folder / "update"
    run(ROOT / "image/appliance/sign-update", root, version, key or box.update_key, update)
    return update


def changed_root(box, change, *only):
    tree, result = box.folder / "tree", box.folder / "changed"
    run("unsquashfs", "-quiet", "-no-progress", "-dest", tree, BUILT / "root.squashfs", *only)
    change(tree)
    run("mksquashfs", tree, result, "-noappend", "-quiet", "-no-progress", "-comp", "lzo",
        "-Xalgorithm", "lzo1x_1")
    shutil.rmtree(tree)
    return result


def write_script(path, text):
    path.write_text(text)
    path.chmod(0o755)


def install(box, update, options=""):
    """Returns the letters of the old slot and the new."""
    with update.open("rb") as file:
        # The reboot may end the connection before the exit status has come.
        said = box.attempt(f"ringside-update {options} -", stdin=file)
    box.forget_console()
    new = re.search(r"is in slot (.), and has", said.stdout)
    assert new, said
    return {"a": "b", "b": "a"}[new[1]], new[1]


def wait_for_start(box, slot):
    box.wait(lambda: f"starting slot {slot}" in box.console(), f"slot {slot}")
    shown = box.console()
    box.forget_console()
    return shown


@pytest.mark.slow
def test_a_badly_signed_update_is_refused(box):
    with sign(box, BUILT / "root.squashfs", "2", make_key(box.folder / "other")).open("rb") as file:
        result = box.attempt("ringside-update -", stdin=file)

    assert result.returncode == 1 and "signature" in result.stderr
    assert len(box.ssh("ringside-update --status").splitlines()) == 1


@pytest.mark.slow
def test_after_a_power_cut_in_the_middle_of_an_update_the_cache_is_warm(box):
    with sign(box, BUILT / "root.squashfs", "2").open("rb") as file, subprocess.Popen(
            box.ssh_command("ringside-update -"), stdin=subprocess.PIPE) as sender:
        sender.stdin.write(file.read(20 * MIB))
        sender.stdin.flush()
        box.cut_power()
        sender.kill()
    asked = box.origin.count("/video")

    box.power_on()

    wait_until_serving(box, r"in slot a\n")
    check_that_it_is_warm(box)
    assert box.origin.count("/video") == asked


@pytest.mark.slow
def test_an_update_is_kept_with_the_set_up_and_the_cache(box):
    root = changed_root(box, lambda tree: (tree / "usr/lib/ringside/version").write_text("2\n"))

    _, new = install(box, sign(box, root, "2"), "--timeout 600")

    wait_for_start(box, new)
    assert not is_routed(box)
    wait_until_serving(box, rf"Version +2 in slot {new}\n")
    check_that_it_is_warm(box)


def break_the_daemon(tree):
    (tree / "usr/bin/ringside").rename(tree / "usr/bin/sound")
    write_script(tree / "usr/bin/ringside",
                 '#!/bin/sh\n[ "$1" = serve ] || exec sound "$@"\nexec sleep 1\n')


def hang_at_once(tree):
    (tree / "usr/lib/ringside").mkdir(parents=True)
    shutil.copy(tool("busybox"), tree)
    write_script(tree / "usr/lib/ringside/preinit", "#!/busybox sh\nexec /busybox sleep 86400\n")


@pytest.mark.slow
@pytest.mark.parametrize("change, only, timeout_s, reason", [
    (break_the_daemon, [], 120, "the daemon"),
    (lambda tree: None, ["boot"], 600, "it crashed"),
    (hang_at_once, ["boot", "proc", "sys", "dev", "run"], 30, "it crashed, hung"),
], ids=["unhealthy", "panics", "hangs"])
def test_a_broken_update_rolls_back(box, change, only, timeout_s, reason):
    update = sign(box, changed_root(box, change, *only), "3")

    old, new = install(box, update, f"--timeout {timeout_s}")

    wait_for_start(box, new)
    assert ("Kernel panic" in wait_for_start(box, old)) == (only == ["boot"])
    wait_until_serving(box, rf"in slot {old}\n", f"3 was rolled back; what failed: .*{reason}")
    check_that_it_is_warm(box)


def test_the_foreign_disk_is_unchanged(box):
    assert digest(box.disks["foreign"]) == box.foreign_digest
