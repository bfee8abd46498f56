"""Whatever the URLs look like, a tier holds what all its disks together have room for."""
import pytest

from harness import KIB, MIB, Seeded

pytestmark = pytest.mark.release_only

SHAPES = {
    "one flat folder": {f"/images/{number}.jpg": 16 * KIB for number in range(2500)},
    "flat segments": {f"/images/{number}.ts": 300 * KIB for number in range(130)},
    "one huge file": {"/images/film.mp4": 40 * MIB},
    "small folders": {f"/images/{number // 3}/{number}": 100 * KIB for number in range(400)},
}


@pytest.mark.parametrize("shape, sizes_mib", [
    ("one flat folder", [16, 16, 16, 16]),
    ("flat segments", [8, 8, 16, 32]),
    ("one huge file", [8, 8, 16, 32]),
    ("small folders", [8, 8, 16, 32]),
])
def test_what_fits_on_four_stores_is_fetched_once(make_edge, origin, scratch, shape, sizes_mib):
    objects = SHAPES[shape]

    @origin.route("/images/*")
    def _(request):
        request.respond(200, {"Cache-Control": "max-age=3600", "ETag": '"1"'},
                        Seeded(objects[request.path], request.path))

    def count_hits():
        client, hits = edge.client(), 0
        for path, size in objects.items():
            response = client.open(path)
            response.check(Seeded(size, path))
            hits += response.hit
        return hits

    edge = make_edge(origin, store=[f"{scratch}/{number}:{size}M"
                                    for number, size in enumerate(sizes_mib)])
    assert count_hits() == 0
    edge.restart()
    assert count_hits() == len(objects)
    for number in range(len(sizes_mib)):
        assert edge.metric("ringside_disk_laps", {"disk": scratch / str(number)}) > 0.4
