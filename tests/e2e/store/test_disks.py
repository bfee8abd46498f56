"""The store on real file systems and devices, some of which fail or stall."""
import pytest

from harness import KIB, MIB, Seeded, ringside, wait_until
from harness.disks import (WITHOUT_CACHESTAT, blank_file, drop_page_cache, ext4, loop_device,
                           mounted, overlay)

pytestmark = pytest.mark.needs_root

STORE_BYTES = 32 * MIB


def make_medium(kind, stack, scratch):
    if kind == "loop":
        return stack.enter_context(loop_device(blank_file(scratch / "backing", STORE_BYTES)))
    if kind == "ext4":
        folder = stack.enter_context(ext4(scratch / "mount", 3 * STORE_BYTES))
    elif kind == "overlay":
        folder = stack.enter_context(overlay(scratch / "mount", 3 * STORE_BYTES))
    else:
        pages = "huge=always" if kind == "huge-tmpfs" else "huge=never"
        folder = stack.enter_context(mounted(scratch / "mount", "-t", "tmpfs", "-o", pages, "none"))
    return f"{folder}/store:{STORE_BYTES}"


def serve_anything(origin, size):
    @origin.route("/any/*")
    def _(request):
        request.respond(200, {"Cache-Control": "max-age=3600", "ETag": '"1"'},
                        Seeded(size, request.path))


def fetch(edge, path, size):
    response = edge.get(path)
    response.check(Seeded(size, path))
    return response


@pytest.mark.parametrize("kind", ["ext4", "tmpfs", "huge-tmpfs", "loop", "overlay"])
def test_stalled_readers_get_right_bytes_while_the_ring_wraps(stack, make_edge, origin, scratch,
                                                              kind):
    edge = make_edge(origin, store=[make_medium(kind, stack, scratch)],
                     arguments=["--state", scratch / "state"])
    body = Seeded(6 * MIB)
    origin.serve("/video", body)
    for protocol in "http1", "tls":
        edge.get("/video", protocol=protocol).check(body)
    edge.restart()

    readers = [edge.client(protocol, receive_buffer=64 * KIB).open("/video")
               for protocol in ("http1", "http1", "http1", "tls", "h2")]
    for number, reader in enumerate(readers):
        assert reader.hit
        assert reader.read(number * 300_000) == body[:number * 300_000]
    if kind != "huge-tmpfs":
        edge.wait_for_metric("ringside_sent_bytes_total", {"path": "sendfile"})

    serve_anything(origin, MIB)
    laps = edge.metric("ringside_disk_laps")
    for number in range(400):
        # Hit ones turn the main ring as well, where the video has gone.
        for _ in range(2):
            fetch(edge, f"/any/{number}", MIB)
        if edge.metric("ringside_disk_laps") >= laps + 4:
            break
    assert edge.metric("ringside_disk_laps") >= laps + 4

    for reader in readers:
        reader.check(body, may_be_cut=True)


@pytest.mark.parametrize("behind_a_device", [False, True])
def test_a_failing_disk_stays_out_until_it_is_readmitted(stack, fuse, make_edge, origin, scratch,
                                                         behind_a_device):
    path = stack.enter_context(loop_device(fuse.path)) if behind_a_device else fuse.path
    edge = make_edge(origin, store=[path, f"{scratch}/good:4M"],
                     arguments=["--state", scratch / "state"])
    serve_anything(origin, 20_000)
    paths = [f"/any/{number}/file" for number in range(40)]

    def is_up():
        return edge.metric("ringside_disk_up", {"disk": path}) == 1

    for each in paths:
        fetch(edge, each, 20_000)
    edge.restart()
    for file in path, fuse.path:
        drop_page_cache(file)
    with fuse.doing("fail"):
        for each in paths:
            fetch(edge, each, 20_000)
        wait_until(lambda: not is_up(), "the disk to be taken out")
    assert edge.metric("ringside_disk_errors_total") >= 8

    edge.restart()
    assert not is_up()
    fetch(edge, "/any/new/file", 20_000)
    assert fetch(edge, "/any/new/file", 20_000).hit

    if behind_a_device:
        assert edge.cli("readmit", path).returncode == 0
    else:
        edge.stop()
        assert ringside("store", "readmit", path).returncode == 0
        edge.start()
    wait_until(is_up, "the disk to be re-admitted")
    edge.restart()
    assert is_up()


def test_a_stalled_disk_delays_only_its_own_objects(fuse, make_edge, origin, scratch):
    config = {"stores": [{"path": fuse.path, "tier": "hdd"},
                         {"path": scratch / "fast", "size": "8M", "tier": "ssd"}],
              "state_directory": scratch / "state",
              "zones": {"all": {"hosts": ["localhost"], "origin": origin.url, "placement": [
                  {"paths": ["/any/slow/*"], "tier": "hdd"}]}}}
    edge = make_edge(config=config, store=None, workers=1)
    serve_anything(origin, 20_000)
    for path in "/any/slow/a", "/any/fast/a":
        fetch(edge, path, 20_000)
    edge.restart()
    drop_page_cache(fuse.path)

    with fuse.doing("stall"):
        waiting = edge.client().start("/any/slow/a")
        fuse.wait_until_stalled()
        assert fetch(edge, "/any/fast/a", 20_000).hit
        assert not fetch(edge, "/any/fast/b", 20_000).hit
        edge.wait_for_metric("ringside_disk_stored_records_total", {"disk": scratch / "fast"})
    waiting.check(Seeded(20_000, "/any/slow/a"))
    assert waiting.hit


@pytest.mark.release_only
def test_a_disk_that_cannot_keep_up_is_passed_by_and_counted(fuse, make_edge, origin, scratch):
    edge = make_edge(origin, store=[fuse.path], arguments=["--state", scratch / "state"])
    serve_anything(origin, 60 * KIB)
    with fuse.doing("stall"):
        for number in range(600):
            fetch(edge, f"/any/{number}", 60 * KIB)
        origin.serve("/video", Seeded(3 * MIB))
        edge.get("/video").check(Seeded(3 * MIB))
        assert edge.metric("ringside_disk_busy_writes_total") > 0
        assert edge.metric("ringside_disk_queued_bytes") <= 33 * MIB


@pytest.mark.parametrize("kind, options, cause", [
    ("fuse", {}, "does not report direct I/O"),
    ("huge-tmpfs", {}, "huge pages"),
    ("loop", {"config": {"user": "nobody"}, "prefix": WITHOUT_CACHESTAT}, "without cachestat"),
])
def test_the_cause_is_named_where_sendfile_is_off(stack, fuse, make_edge, origin, scratch, kind,
                                                  options, cause):
    medium = fuse.path if kind == "fuse" else make_medium(kind, stack, scratch)
    edge = make_edge(origin, store=[medium], arguments=["--state", scratch / "state"], **options)
    serve_anything(origin, MIB)
    fetch(edge, "/any/a", MIB)
    edge.restart()
    assert fetch(edge, "/any/a", MIB).hit
    edge.wait_for_log(f"bodies are copied, not sent with sendfile: .*{cause}")
    [disk] = edge.control("GET", "/v1/disks").json()["disks"]
    assert not disk["zero_copy"] and cause in disk["copy_reason"]
    assert cause in edge.cli("status").stdout


@pytest.fixture
def filled(stack, fuse, make_edge, origin, scratch):
    """A stopped node whose loop device holds forty objects, none of them in the page cache."""
    device = stack.enter_context(loop_device(fuse.path))
    edge = make_edge(origin, store=[device], arguments=["--state", scratch / "state"])
    serve_anything(origin, 200 * KIB)
    assert count_hits(edge) == 0
    edge.stop()
    for file in device, fuse.path:
        drop_page_cache(file)
    return edge


def count_hits(edge):
    return sum(fetch(edge, f"/any/{number}", 200 * KIB).hit for number in range(40))


def place_of(fuse, number):
    stamp = Seeded(200 * KIB, f"/any/{number}")[64 * KIB:64 * KIB + 16]
    return fuse.backing.read_bytes().index(stamp)


def test_a_bad_sector_costs_one_record_however_many_read_it(fuse, filled, origin):
    with fuse.doing(f"bad.{place_of(fuse, 7)}"):
        edge = filled.start()
        assert edge.request("HEAD", "/any/7").hit
        with fuse.doing("stall"):
            readers = [edge.client().start("/any/7") for _ in range(16)]
            edge.wait_for_metric("ringside_running_requests", at_least=16)
        for reader in readers:
            reader.check(Seeded(200 * KIB, "/any/7"))
        assert edge.metric("ringside_disk_errors_total") >= 1
        assert count_hits(edge) == 40
    assert [number for number in range(40) if origin.count(f"/any/{number}") > 1] == [7]
    assert edge.metric("ringside_disk_up") == 1


def test_a_bad_sector_in_the_segment_table_costs_nothing_here(fuse, filled, origin):
    with fuse.doing(f"bad.{128 * KIB}"):
        edge = filled.start()
        edge.wait_for_log("rows of its segment table cannot be read")
        assert count_hits(edge) == 40
    assert all(origin.count(f"/any/{number}") == 1 for number in range(40))


def test_a_disk_with_bad_sectors_all_over_is_taken_out(stack, fuse, filled):
    for number in range(0, 40, 4):
        stack.enter_context(fuse.doing(f"bad.{place_of(fuse, number)}"))
    count_hits(filled.start())
    filled.wait_for_log("taken out after 8 errors")
