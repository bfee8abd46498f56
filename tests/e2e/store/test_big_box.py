"""36 sparse devices of 16 TB. Their indexes are made small, so that any machine has the memory."""
from pathlib import Path

import pytest

from harness import KIB, MIB, Seeded, wait_until
from harness.disks import WITHOUT_CACHESTAT, sparse_devices

pytestmark = [pytest.mark.needs_root, pytest.mark.release_only]

DISKS = 36
DISK_BYTES = 16 * 10 ** 12
SIZE = 100 * KIB


@pytest.mark.time_limit(180)
def test_every_device_is_used_and_gets_sendfile_without_cachestat(stack, make_edge, origin,
                                                                  scratch):
    devices = stack.enter_context(sparse_devices(scratch, DISKS, DISK_BYTES))
    stores = [{"path": path, "tier": "hdd", "average_object_size": "1G"} for path in devices]
    edge = make_edge(origin, {"stores": stores, "state_directory": scratch / "state"}, store=None,
                     prefix=WITHOUT_CACHESTAT)
    paths = []

    @origin.route("/any/*")
    def _(request):
        request.respond(200, {"Cache-Control": "max-age=3600"}, Seeded(SIZE, request.path))

    def disks():
        return edge.control("GET", "/v1/disks").json()["disks"]

    def wait_for_all():
        wait_until(lambda: edge.metric("ringside_disk_up") == DISKS, "every disk", timeout_s=80)

    def hit(path):
        response = edge.get(path)
        response.check(Seeded(SIZE, path))
        return response.hit

    wait_for_all()
    assert edge.metric("ringside_disk_size_bytes") == DISKS * DISK_BYTES
    while not all(disk["records"] for disk in disks()):
        assert len(paths) < 2000
        for _ in range(20):
            paths.append(f"/any/{len(paths)}/file")
            assert not hit(paths[-1])

    edge.restart()
    wait_for_all()
    reads = edge.metric("ringside_disk_reads_total")
    for number in range(100):
        assert edge.get(f"/absent/{number}").status == 404
    assert edge.metric("ringside_disk_reads_total") == reads

    assert all(map(hit, paths))
    edge.wait_for_metric("ringside_sent_bytes_total", {"path": "sendfile"}, len(paths) * SIZE)
    assert all(disk["zero_copy"] for disk in disks())

    # docs/storage.md: for each disk its index, 3 MiB for each TiB, and 8 MiB of buffers.
    planned = edge.metric("ringside_index_bytes") + DISKS * (3 * DISK_BYTES / 2 ** 40 + 8) * MIB
    assert edge.own_memory() < planned + 100 * MIB
    assert len(list(Path(f"/proc/{edge.pid}/task").iterdir())) <= DISKS * 11 + 20
