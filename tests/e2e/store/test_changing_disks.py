"""Disks that join late, and that a reload adds, removes, replaces or grows."""
import itertools
import signal
import threading

import pytest

from harness import KIB, MIB, Client, Seeded, ringside, wait_until
from harness.disks import blank_file, drop_page_cache, loop_device

SIZE = 150 * KIB
PATHS = [f"/any/{number}/file" for number in range(30)]


@pytest.fixture
def versions(origin):
    """The origin's version of each path under /any, which is 1 unless this says otherwise."""
    current = {}

    @origin.route("/any/*")
    def _(request):
        version = current.get(request.path, 1)
        request.respond(200, {"Cache-Control": "max-age=3600", "ETag": f'"{version}"'},
                        Seeded(SIZE, f"{request.path} {version}"))
    return current


def is_hit(edge, path, version=1):
    response = edge.get(path)
    response.check(Seeded(SIZE, f"{path} {version}"))
    return response.hit


def count_hits(edge):
    return sum(is_hit(edge, path) for path in PATHS)


def states(edge):
    return {disk["path"]: disk["state"]
            for disk in edge.control("GET", "/v1/disks").json()["disks"]}


def configure(scratch, stores, **more):
    return {"stores": stores, "state_directory": scratch / "state", **more}


def reload(edge, config):
    """Returns when the disks of `config` are the node's, and all are active."""
    edge.write_config(config)
    result = edge.cli("reload")
    assert result.returncode == 0 and "restart" not in result.stdout, result
    wanted = {str(store).split(":")[0]: "active" for store in config["stores"]}
    wait_until(lambda: states(edge) == wanted, lambda: f"{wanted}, not {states(edge)}")


@pytest.mark.tsan
def test_disks_are_added_removed_and_replaced_under_traffic(make_edge, origin, versions, scratch):
    a, b, c = (f"{scratch}/{name}:16M" for name in "abc")
    edge = make_edge(origin, configure(scratch, [a], hot_table_size="1M"), store=None)
    answered, failures, done = [], [], threading.Event()

    def load(first):
        try:
            with Client(edge.address()) as client:
                for path in itertools.islice(itertools.cycle(PATHS), first, 100_000):
                    if done.is_set():
                        break
                    client.get(path).check(Seeded(SIZE, f"{path} 1"))
                    answered.append(path)
        except Exception as failure:
            failures.append(failure)

    threads = [threading.Thread(target=load, args=[first]) for first in (0, 10, 20)]
    for thread in threads:
        thread.start()
    try:
        for stores in [a, b], [b], [c, b], [a, c], [b, c]:
            reload(edge, configure(scratch, stores, hot_table_size="1M"))
            goal = len(answered) + 60
            wait_until(lambda: failures or len(answered) >= goal, "the load")
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert not failures
    edge.wait_for_log("/a: closed", count=2)
    assert ringside("store", "verify", scratch / "a").returncode == 0


def test_the_other_disks_keep_what_they_hold(make_edge, origin, versions, scratch):
    a, b = (f"{scratch}/{name}:16M" for name in "ab")
    edge = make_edge(origin, configure(scratch, [a]), store=None)
    count_hits(edge)
    reload(edge, configure(scratch, [b, a]))
    for number in range(30):
        is_hit(edge, f"/any/more{number}/file")
    edge.wait_for_metric("ringside_disk_records", {"disk": scratch / "b"})
    reload(edge, configure(scratch, [a]))
    assert count_hits(edge) == len(PATHS)
    assert all(origin.count(path) == 1 for path in PATHS)


@pytest.mark.parametrize("by", ["reload", "restart"])
def test_a_store_that_grows_keeps_its_objects(make_edge, origin, versions, scratch, by):
    edge = make_edge(origin, configure(scratch, [f"{scratch}/a:16M"]), store=None)
    count_hits(edge)
    edge.write_config(configure(scratch, [f"{scratch}/a:40M"]))
    edge.sighup() if by == "reload" else edge.restart()
    edge.wait_for_metric("ringside_disk_size_bytes", equals=40 * MIB)
    assert count_hits(edge) == count_hits(edge.restart()) == len(PATHS)
    assert all(origin.count(path) == 1 for path in PATHS)


def test_a_refused_disk_is_reported_and_tried_again(make_edge, origin, scratch):
    config = configure(scratch, [f"{scratch}/a:8M", f"{scratch}/b:8M"])
    edge = make_edge(origin, configure(scratch, config["stores"][:1]), store=None)
    (scratch / "b").write_text("my thesis")
    edge.sighup(config)
    edge.wait_for_log("/b: left out: it holds something other")
    assert (scratch / "b").read_text() == "my thesis"
    (scratch / "b").unlink()
    reload(edge, config)


@pytest.mark.needs_root
def test_a_node_that_has_dropped_root_takes_disks_that_only_root_may_open(stack, make_edge, origin,
                                                                          versions, scratch):
    device = stack.enter_context(loop_device(blank_file(scratch / "backing", 16 * MIB)))
    vault = scratch / "vault"
    vault.mkdir(mode=0o700)
    edge = make_edge(origin, configure(scratch, [f"{scratch}/a:8M"], user="nobody"), store=None)
    reload(edge, configure(scratch, [device, f"{vault}/b:20M"], user="nobody"))
    count_hits(edge)
    reload(edge, configure(scratch, [device, f"{vault}/b:32M"], user="nobody"))
    edge.wait_for_metric("ringside_disk_size_bytes", equals=48 * MIB)
    assert count_hits(edge.restart()) == len(PATHS)

    blank_file(vault / "secret", 8 * MIB)
    (scratch / "link").symlink_to(vault / "secret")
    edge.sighup(configure(scratch, [device, scratch / "link"], user="nobody"))
    edge.wait_for_log("link: left out: its path has a symbolic link")
    assert not any((vault / "secret").read_bytes())


@pytest.fixture
def hanging(stack, fuse, make_edge, origin, versions, scratch):
    """A stopped node with every object on a loop device over `fuse`, and an empty file."""
    device = stack.enter_context(loop_device(fuse.path))
    edge = make_edge(origin, configure(scratch, [device], user="nobody"), store=None)
    count_hits(edge)
    edge.stop()
    edge.write_config(configure(scratch, [device, f"{scratch}/sound:16M"], user="nobody"))
    drop_page_cache(fuse.path)
    edge.device = str(device)
    return edge


@pytest.mark.needs_root
def test_a_hung_disk_joins_late_and_brings_back_nothing_outdated(fuse, hanging, versions):
    edge = hanging
    replaced, invalidated, purged, *others = PATHS
    with fuse.doing("stall"):
        edge.start().wait_for_log("still opening, so starting without it")
        assert states(edge)[edge.device] == "opening"
        versions.update({replaced: 2, invalidated: 2, purged: 2})
        assert not is_hit(edge, replaced, 2)
        assert edge.request("POST", invalidated, body=b"change").status == 200
        assert edge.cli("purge", f"http://localhost{purged}").returncode == 0
    edge.wait_for_log("joined, with")
    # What the hot table knows must not be all that hides the old copies.
    edge.restart()
    assert is_hit(edge, replaced, 2)
    assert not is_hit(edge, invalidated, 2) and not is_hit(edge, purged, 2)
    assert all(is_hit(edge, path) for path in others)


@pytest.mark.needs_root
@pytest.mark.release_only
def test_a_disk_that_is_still_opening_does_not_hold_up_a_stop(fuse, hanging):
    with fuse.doing("stall"):
        hanging.start().signal(signal.SIGTERM)
        hanging.wait_for_log("still opening, so stopping without it")
    hanging.wait_for_exit()
    assert count_hits(hanging.start()) == len(PATHS)
