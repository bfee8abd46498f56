"""What a hard disk is spared when the daemon fills it and plays from it."""
import pytest

from harness import KIB, MIB, Seeded
from harness.disks import drop_page_cache


@pytest.fixture
def make_box(make_edge, origin, scratch):
    def make(size):
        return make_edge(origin, store=None, config={
            "stores": [{"path": f"{scratch}/disk", "size": size, "tier": "hdd"}]})
    return make


def offer(origin, paths, size):
    bodies = {path: Seeded(size, path) for path in paths}
    for path, body in bodies.items():
        origin.serve(path, body, {"Cache-Control": "max-age=3600", "ETag": '"1"'})
    return bodies


def play(edge, bodies):
    client = edge.client()
    for path, body in bodies.items():
        client.open(path).check(body)


def watch_in_ranges(edge, path, size, step):
    client = edge.client()
    for start in range(0, size, step):
        response = client.get(path, {"Range": f"bytes={start}-{start + step - 1}"})
        assert response.status == 206


def test_segments_that_are_played_in_a_row_are_read_ahead(make_box, origin, scratch):
    size, edge = 300 * KIB, make_box("256M")
    paths = [f"/{title}/{number}.ts" for number in range(12) for title in "ab"]
    bodies = offer(origin, paths, size)
    play(edge, bodies)
    edge.stop()
    drop_page_cache(f"{scratch}/disk")
    edge.start()

    leads = []
    for count, path in enumerate((path for path in bodies if path.startswith("/a/")), 1):
        play(edge, {path: bodies[path]})
        leads.append(edge.metric("ringside_disk_read_ahead_bytes_total") / size - count)
    assert leads[0] < 0.1 and max(leads) > 0.9 and leads[-1] < 0.1
    assert all(origin.count(path) == 1 for path in bodies)


@pytest.mark.parametrize("viewers, step", [(1, MIB), (1, 100_000), (2, 100_000)])
def test_ranges_earn_a_rescue_only_when_a_second_viewer_comes(make_box, origin, viewers, step):
    size, edge = 5 * MIB, make_box("32M")
    film = offer(origin, ["/film.mp4"], size)
    for _ in range(viewers):
        watch_in_ranges(edge, "/film.mp4", size, step)
    edge.stop()
    play(edge.start(), offer(origin, [f"/other/{number}" for number in range(12)], 4 * MIB))
    edge.wait_for_metric("ringside_disk_unsynced_records", equals=0)

    assert bool(edge.metric("ringside_disk_rescued_records_total")) == (viewers > 1)
    edge.stop()
    fetches = origin.count("/film.mp4")
    play(edge.start(), film)
    assert (origin.count("/film.mp4") == fetches) == (viewers > 1)
