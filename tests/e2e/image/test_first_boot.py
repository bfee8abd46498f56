"""Other ways to start: by BIOS, unconfigured, misconfigured, from a seed, and `make run-image`."""
import mmap
import os
import signal
import subprocess

import pytest

from box import BOOT_PATIENCE_S, BOX_ADDRESS, blank_disk, run
from harness import MIB, ROOT, authority, certificate, wait_until

pytestmark = [pytest.mark.needs_root, pytest.mark.slow, pytest.mark.time_limit(1800)]


def contains(path, text):
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as content:
        return content.find(text) >= 0


def test_without_a_set_up_or_with_a_bad_one_it_says_what_to_fix(make_box):
    box = make_box(firmware="bios")
    disk = box.add_disk("one")
    box.power_on()
    box.wait_for_screen("NOT SERVING", "edit ringside.yaml", "nothing is announced")
    box.cut_power()

    box.set_up({"zones": {"site": {"hosts": "localhost", "orign": "http://10.0.0.1"}},
                "machine": box.machine(take_blank_disks=True)})
    box.power_on()

    box.wait_for_screen("NOT SERVING", "ringside.yaml: line 4: .*orign", "nothing is announced",
                        BOX_ADDRESS)
    box.wait(lambda: box.attempt("true").returncode == 0, "SSH")
    assert set(box.attempt("systemctl is-active ringside ringside-announce bird etcd")
               .stdout.split()) == {"inactive"}
    assert disk.stat().st_blocks == 0


def test_a_seed_sets_up_a_cluster_whose_disk_shows_no_plaintext(make_box):
    box = make_box(firmware="bios")
    origin, body = box.site.origin(), b"very private words " * (MIB // 8)
    origin.serve("/secret", body)
    disk, seed = box.add_disk("one"), blank_disk(box.add_disk("seed"), 4 * MIB)
    run("mformat", "-i", seed, "-T", 8192, "-v", "CIDATA", "::")
    member = certificate("edge1", BOX_ADDRESS)
    box.set_up({
        "machine": box.machine(disks="/dev/disk/by-id/virtio-one", encrypt={"tiers": "hdd"},
                               etcd={"members": {"edge1": BOX_ADDRESS}}),
        "cluster": {"listen": f"{BOX_ADDRESS}:7470", "ca": "ca.pem", "lease": "2m",
                    "certificate": {"chain": "node.pem", "key": "node.key"},
                    "etcd": {"endpoints": f"https://{BOX_ADDRESS}:2379", "timeout": "20s"}},
        "zones": {"site": {"hosts": "localhost", "origin": origin.url,
                           "certificates": {"chain": "site.pem", "key": "site.key"}}},
    }, seed, "user-data", {"ca.pem": authority().cert, "node.pem": member.cert,
                           "node.key": member.key})

    for _ in "first boot", "after a power cut":
        box.power_on()
        box.wait_for_screen("State +ready", "/dev/mapper/ringside-.* active")
        box.wait(lambda: box.attempt("true").returncode == 0, "SSH")
        box.wait(lambda: box.metric("ringside_cluster_joined"), "the cluster")
        box.wait_for_sendfile("/secret", body)
        assert origin.count("/secret") == 1
        box.cut_power()

    assert disk.stat().st_blocks * 512 > len(body) and contains(disk, b"LUKS")
    assert not contains(disk, b"very private") and not contains(disk, b"/secret")


def test_make_run_image_gets_its_address_by_dhcp_and_caches(network, scratch):
    laptop, output = network.host("laptop"), scratch / "output"
    with output.open("w") as file:
        demo = laptop.spawn(ROOT / "image/appliance/run", ROOT / "build/image/disk.img",
                            stdout=file, stderr=subprocess.STDOUT, start_new_session=True)
    try:
        wait_until(lambda: b"State     ready" in output.read_bytes() or demo.poll(),
                   output.read_bytes, BOOT_PATIENCE_S)
        answers = [laptop.run("curl", "-si", "http://127.0.0.1:8080/") for _ in range(2)]
    finally:
        os.killpg(demo.pid, signal.SIGINT)
        demo.wait()

    assert "Ringside; hit" in answers[1] and "Hello from the origin" in answers[1]
