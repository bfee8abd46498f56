"""The hard-disk benchmark's model, and the checks that keep its figures honest."""
import mmap
import os
import sys

import pytest

from harness import KIB, MIB, ROOT

sys.path.append(str(ROOT / "tests/bench"))

from bench_spindle import NotStored, only_hits  # noqa: E402
from spindle.device import Counters, Trace, check_complete, hard_disk  # noqa: E402
from spindle.library import Library  # noqa: E402
from spindle.model import Cost, Request, cost, parse_trace  # noqa: E402
from spindle.viewers import watch  # noqa: E402
from spindle.workloads import ROWS, Catalogue, Fetch  # noqa: E402

pytestmark = pytest.mark.release_only


def read(offset, size):
    return Request(False, offset, size)


def write(offset, size):
    return Request(True, offset, size)


@pytest.mark.parametrize("requests, expected", [
    ([], Cost(0, 0, 0)),
    ([read(0, 10)], Cost(1, 10, 0)),
    ([read(50, 10), read(60, 20), read(80, 5)], Cost(1, 35, 0)),
    ([read(50, 10), read(61, 10)], Cost(2, 20, 0)),
    ([read(60, 10), read(50, 10)], Cost(2, 20, 0)),
    ([read(50, 10), read(50, 10)], Cost(2, 20, 0)),
    ([read(0, 10), read(90, 10), read(10, 10), read(100, 10)], Cost(4, 40, 0)),
    ([read(0, 10), write(10, 7), read(17, 10)], Cost(1, 20, 7)),
    ([read(0, 10), write(90, 7), read(10, 10)], Cost(3, 20, 7)),
], ids=["nothing", "one", "in a row", "gap", "backward", "again", "two streams",
        "write in a row", "write elsewhere"])
def test_a_request_seeks_unless_it_continues_the_last(requests, expected):
    assert cost(requests) == expected


def test_time_is_8_ms_a_seek_and_200_megabytes_a_second():
    assert Cost(1, 3_000_000, 0).seconds == pytest.approx(0.023)
    assert Cost(125, 100_000_000, 300_000_000).seconds == pytest.approx(3)


def test_only_requests_that_move_data_are_taken_from_a_trace():
    events = ["RA 4096 () 8 + 8", "FF 0 () 0 + 0", "WS 1024 () 100 + 2", "DS 4096 () 0 + 8",
              "FWFSM 512 () 7 + 1", "RM 512 () 1 + 1"]
    text = "# tracer: nop\n" + "".join(
        f" a (b) c-71 [001] ..... 9.5: block_rq_issue: 7,0 {event} be,0,4 [a (b) c]\n"
        for event in events)
    assert parse_trace(text) == [read(4096, 4096), write(51200, 1024), write(3584, 512),
                                 read(512, 512)]


def test_a_line_that_is_no_request_is_refused():
    with pytest.raises(ValueError, match="LOST"):
        parse_trace("CPU:1 [LOST 12 EVENTS]\n")


@pytest.mark.parametrize("after", [(3, 30, 12), (2, 31, 12), (2, 30, 13)])
def test_a_trace_must_match_the_counters(after):
    requests, before = [read(0, 20), write(0, 7)], Counters(1, 10, 5, 0)
    check_complete(requests, before, Counters(2, 30, 12, 0))
    with pytest.raises(RuntimeError, match="the device counted"):
        check_complete(requests, before, Counters(*after, 0))


def perform(device, requests):
    descriptor = os.open(device.path, os.O_RDWR | os.O_DIRECT)
    try:
        for request in requests:
            with mmap.mmap(-1, request.size) as buffer:
                (os.pwritev if request.writes else os.preadv)(descriptor, [buffer], request.offset)
    finally:
        os.close(descriptor)


@pytest.mark.needs_root
def test_a_trace_holds_the_requests_of_its_device_alone():
    requests = [read(MIB, 8 * KIB), write(0, 4 * KIB), read(5000 * MIB, 64 * KIB)]
    with hard_disk() as device, hard_disk() as other, Trace(device) as trace:
        perform(device, requests)
        perform(other, requests)
    assert trace.requests == requests


@pytest.mark.needs_root
def test_a_trace_that_overflows_is_refused(monkeypatch):
    monkeypatch.setattr("spindle.device.TRACE_BUFFER_KIB", 4)
    with hard_disk() as device, pytest.raises(RuntimeError, match="lost events"), Trace(device):
        perform(device, [read(0, 4 * KIB)] * 1000)


class IdleDevice:
    def is_writing(self):
        return False


FILM = Fetch("/film.mp4", 5 * MIB)


@pytest.fixture
def library():
    with Library([[FILM]], IdleDevice(), 1e12) as library:
        yield library


def test_a_request_to_the_origin_spoils_a_playback(library):
    visits = [[FILM, FILM._replace(part=range(MIB, 2 * MIB + 1))]]
    with pytest.raises(NotStored, match="1 of 1"), only_hits(library, visits):
        watch(library.server_address, visits)
    with only_hits(library, visits):
        pass


def test_a_viewer_notices_the_bytes_of_another_object(library, monkeypatch):
    monkeypatch.setattr("spindle.library.Seeded", lambda size, _: bytes(size))
    with pytest.raises(AssertionError, match="wrong byte"):
        watch(library.server_address, [[FILM]])


@pytest.mark.parametrize("row", ROWS)
def test_a_workload_plays_only_what_it_stored_and_no_byte_twice(row):
    workload = ROWS[row][1](Catalogue(seed=1))
    stored = {fetch.path for visit in workload.stored for fetch in visit}
    played = [fetch for visit in workload.played for fetch in visit]
    assert played and {fetch.path for fetch in played} <= stored
    assert len(set(played)) == len(played)
    assert workload.played != workload.stored
    assert not stored & {fetch.path for visit in workload.arriving for fetch in visit}
