"""The store through the daemon: restarts, crashes, damage, and the `store` subcommand."""
import itertools
import os
import random
import threading

import pytest

from harness import KIB, MIB, Client, Cut, Seeded, ringside, wait_until
from harness.disks import drop_page_cache

KILL_ROUNDS = int(os.environ.get("KILL_ROUNDS", 3))


def wait_until_durable(edge):
    edge.wait_for_metric("ringside_disk_stored_records_total")
    edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)


def fetch_all(edge, bodies):
    """Checks every byte, and returns how many were hits."""
    client = edge.client()
    responses = (client.open(path) for path in bodies)
    return sum(response.check(body) and response.hit
               for response, body in zip(responses, bodies.values()))


def offer(origin, sizes, folder="object"):
    bodies = {f"/{folder}{number}/file": Seeded(size, f"{folder}{number}")
              for number, size in enumerate(sizes)}
    for path, body in bodies.items():
        origin.serve(path, body)
    return bodies


def rot(path, text):
    with open(path, "r+b") as file:
        file.seek(file.read().index(text))
        file.write(b"rot")
    drop_page_cache(path)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_restart_is_warm(make_edge, origin, ending):
    bodies = offer(origin, [0, 1, 5000, 64 * KIB, 3 * MIB + 1])
    edge = make_edge(origin, store="32M")
    fetch_all(edge, bodies)
    if ending == "kill":
        wait_until_durable(edge)
    getattr(edge, ending)()

    assert fetch_all(edge.start(), bodies) == len(bodies)
    assert all(origin.count(path) == 1 for path in bodies)


@pytest.mark.tsan
@pytest.mark.time_limit(60 + 10 * KILL_ROUNDS)
def test_kills_under_load_never_cause_a_wrong_byte(make_edge, make_origin):
    """The objects are several times the store, so the kills fall into rescue and wrapping too."""
    chance, origin = random.Random(1), make_origin()
    sizes = [int(2 ** chance.uniform(5, 20)) for _ in range(400)]
    bodies = offer(origin, sizes)
    paths = list(bodies)
    edge = make_edge(origin, config={"hot_table_size": "1M"}, store="8M")
    hits, failures = [], []

    def load(client, seed, killed):
        choices = random.Random(seed)
        try:
            while not killed.is_set():
                path = paths[int(len(paths) * choices.random() ** 3)]
                response = client.open(path)
                response.check(bodies[path])
                hits.append(response.hit)
        except Exception as failure:
            if not (killed.is_set() and isinstance(failure, (Cut, OSError))):
                failures.append(failure)
        finally:
            client.close()

    for turn in range(KILL_ROUNDS):
        killed, goal = threading.Event(), len(hits) + chance.randrange(100, 300)
        threads = [threading.Thread(target=load,
                                    args=[Client(edge.address()), f"{turn}/{number}", killed])
                   for number in range(4)]
        for thread in threads:
            thread.start()
        try:
            wait_until(lambda: failures or len(hits) >= goal, "the load")
        finally:
            killed.set()
        edge.kill()
        for thread in threads:
            thread.join()
        assert not failures
        edge.start()
    fetch_all(edge, dict(itertools.islice(bodies.items(), 100)))
    assert any(hits) and edge.metric("ringside_disk_laps") > 1


@pytest.mark.parametrize("size", [5000, 2 * MIB])
def test_a_rotten_sector_is_a_miss_and_a_refetch(make_edge, origin, size):
    body = Seeded(size)
    origin.serve("/a", body)
    edge = make_edge(origin, store="16M")
    edge.get("/a").check(body)
    edge.stop()
    rot(edge.store_path, body[size - 200:size - 100])

    edge.start().get("/a").check(body)
    assert origin.count("/a") == 2
    assert edge.metric("ringside_disk_checksum_errors_total") == 1


def test_tiny_objects_that_fill_the_index_push_out_the_oldest(make_edge, origin, scratch):
    store = {"path": scratch / "store", "size": "8M", "average_object_size": "64K"}
    edge = make_edge(origin, config={"stores": [store]}, store=None)
    bodies = offer(origin, [10] * 600)
    fetch_all(edge, bodies)
    edge.wait_for_metric("ringside_disk_index_evictions_total")

    edge.restart()
    assert not edge.get("/object0/file").hit
    assert fetch_all(edge, dict(list(bodies.items())[-50:])) == 50


def test_disks_are_added_and_removed_without_loss_to_the_others(make_edge, origin, scratch):
    first, second, third = (f"{scratch}/{name}:8M" for name in "abc")
    options = {"arguments": ["--state", scratch / "state"]}
    bodies = offer(origin, [1000] * 60)
    edge = make_edge(origin, store=[first, second], **options)
    fetch_all(edge, bodies)
    wait_until_durable(edge)
    on_first = edge.metric("ringside_disk_records", {"disk": scratch / "a"})
    assert 0 < on_first < 60

    edge.store = [third, first, second]
    assert fetch_all(edge.restart(), bodies) == 60
    edge.store = [third, second]
    assert fetch_all(edge.restart(), bodies) == 60 - on_first


def test_a_missing_device_among_several_does_not_stop_the_node(make_edge, origin, scratch):
    edge = make_edge(origin, store=[f"{scratch}/a:8M", f"{scratch}/absent"])
    edge.wait_for_log("absent: left out")
    bodies = offer(origin, [1000] * 10)
    assert (fetch_all(edge, bodies), fetch_all(edge, bodies)) == (0, 10)
    assert edge.metric("ringside_disk_up") == 1


def test_foreign_data_is_overwritten_only_with_the_flag(make_edge, origin):
    edge = make_edge(origin, store="8M", start=False)
    edge.store_path.write_text("my thesis")
    assert "--overwrite-store" in edge.fail_to_start()
    assert len(edge.log) == 1
    assert ringside("store", "format", f"{edge.store_path}:8M").returncode == 1
    assert edge.store_path.read_text() == "my thesis"

    edge.arguments = ["--overwrite-store"]
    assert edge.start().metric("ringside_disk_size_bytes") == 8 * MIB


def test_a_store_in_use_is_refused_but_may_be_inspected(make_edge, origin, scratch):
    edge = make_edge(origin, store="8M")
    second = make_edge(origin, store=[edge.store_path], arguments=["--state", scratch], start=False)
    assert "in use" in second.fail_to_start()
    assert "in use" in ringside("store", "format", edge.store_path).stderr
    assert "8 MiB" in ringside("store", "inspect", edge.store_path).stdout.replace(".0 ", " ")


def test_verify_finds_damage_and_format_empties(make_edge, origin):
    bodies = offer(origin, [50_000] * 20)
    edge = make_edge(origin, store="8M")
    fetch_all(edge, bodies)
    edge.stop()
    sound = ringside("store", "verify", edge.store_path)
    assert sound.returncode == 0 and "records         20," in sound.stdout
    assert "(100" in sound.stderr

    rot(edge.store_path, bodies["/object3/file"][:100])
    before = edge.store_path.read_bytes()
    damaged = ringside("store", "verify", edge.store_path)
    assert damaged.returncode == 1 and "damaged data    1 records" in damaged.stdout
    assert edge.store_path.read_bytes() == before

    assert "records         0," in ringside("store", "format", edge.store_path).stdout
    assert fetch_all(edge.start(), bodies) == 0


@pytest.mark.parametrize("words, status, text", [
    (["polish", "x"], 2, "not inspect"),
    (["inspect"], 2, "--help"),
    (["inspect", "x", "--tier", "ssd"], 2, "only for format"),
    (["format", "x:much"], 2, "not a size"),
    (["format", "x:8M", "--tier", "tape"], 2, "ram, ssd, hdd"),
    (["format", "x:1M"], 1, "from 4M to 64T"),
    (["verify", "x"], 1, "does not exist"),
])
def test_the_subcommand_names_what_is_wrong(scratch, words, status, text):
    result = ringside("store", *words, cwd=scratch)
    assert (result.returncode, text in result.stderr) == (status, True), result.stderr
    assert not list(scratch.iterdir())
