"""Scenarios of DATA frames that leave by sendfile: run without TLS, and on kTLS in the guest."""
import collections
import struct

import pytest

from .disks import drop_page_cache
from .frames import (CANCEL, DATA, END_STREAM, FRAME_BYTES, INTERNAL_ERROR, MAX_FRAME_SIZE,
                     RST_STREAM, SETTINGS, WINDOW_UPDATE, Peer, pack, word)
from .host import wait_until
from .seeded import KIB, MIB, Seeded

FILM = Seeded(8 * MIB)
WIDE = 1 << 30
FRAME_HEADER_BYTES = 9


def edge_with_film(make_edge, origin, protocol):
    """An edge that has /film on its disk, verified and in the page cache."""
    edge = make_edge(origin, {"hot_table_size": "1M"}, store="32M", workers=1)
    edge.film = origin.serve("/film", FILM)
    edge.get("/film", protocol=protocol).check(FILM)
    edge.restart()

    def leaves_by_sendfile():
        before = by_sendfile(edge)
        edge.get("/film", protocol=protocol).check(FILM)
        return by_sendfile(edge) - before == len(FILM)
    wait_until(leaves_by_sendfile, timeout_s=120)
    return edge


def by_sendfile(edge):
    return sum(edge.metric("ringside_sent_bytes_total", {"path": path})
               for path in ("sendfile", "ktls_sendfile"))


class Viewer(Peer):
    """Opens a stream's window only once that is used up, and fails if a frame overruns it."""

    def __init__(self, edge, protocol, window=WIDE, frame_bytes=FRAME_BYTES, **options):
        super().__init__(edge, window, protocol, **options)
        self.edge, self.window, self.frame_bytes = edge, window, frame_bytes
        self.bodies, self.endings = collections.defaultdict(bytearray), {}
        self.send(pack(SETTINGS, payload=struct.pack("!HI", MAX_FRAME_SIZE, frame_bytes))
                  + pack(WINDOW_UPDATE, payload=word(WIDE)))
        self._sent_before = by_sendfile(edge)

    def by_sendfile(self):
        return by_sendfile(self.edge) - self._sent_before

    def wait_until_held_up(self):
        """Until the edge has sent something from a file, and is sending no more."""
        counts = []
        wait_until(lambda: counts.append(self.by_sendfile()) or
                   counts[-5:] == [counts[-1] or None] * 5)

    def read_bodies(self, *streams):
        """Reads until these have ended. `endings` gets None for END_STREAM, or a reset's code."""
        while set(streams) - set(self.endings):
            frame = self.next_frame()
            if frame.kind == RST_STREAM:
                self.endings[frame.stream] = frame.code
            elif frame.kind == DATA:
                body = self.bodies[frame.stream]
                assert len(frame.payload) <= min(self.frame_bytes,
                                                 self.window - len(body) % self.window)
                body += frame.payload
                if frame.flags & END_STREAM:
                    self.endings[frame.stream] = None
                elif len(body) % self.window == 0:
                    self.send(pack(WINDOW_UPDATE, frame.stream, word(self.window)))
        return self.bodies

    def frame_sizes(self):
        return [len(frame.payload) for frame in self.seen if frame.kind == DATA]


class FileFrames:
    """A test class inherits these, and sets `protocol` to "h2", or to "http1" for no TLS."""

    protocol = None

    @pytest.fixture
    def edge(self, make_edge, origin):
        return edge_with_film(make_edge, origin, self.protocol)

    def test_a_frame_fills_a_tls_record_unless_the_client_allows_more(self, edge):
        usual, generous = (Viewer(edge, self.protocol, frame_bytes=size)
                           for size in (FRAME_BYTES, MIB))
        for viewer in usual, generous:
            viewer.request(1, "/film")
            assert viewer.read_bodies(1)[1] == FILM

        assert max(usual.frame_sizes()) == FRAME_BYTES - FRAME_HEADER_BYTES
        assert len(usual.frame_sizes()) < 1.2 * len(FILM) / FRAME_BYTES  # chunks end short
        assert max(generous.frame_sizes()) > 2 * FRAME_BYTES
        assert usual.by_sendfile() > 1.5 * len(FILM)

    def test_ranges_are_exact_through_small_windows(self, edge):
        for window, start, length in (1, 5, 50), (1000, MIB - 7001, 20000), (65535, 3, MIB):
            viewer = Viewer(edge, self.protocol, window)
            viewer.request(1, "/film", [("range", f"bytes={start}-{start + length - 1}")])
            assert viewer.read_bodies(1)[1] == FILM[start:start + length]
            assert viewer.by_sendfile() > length / 2

    @pytest.mark.parametrize("frame_bytes", [FRAME_BYTES, MIB])
    def test_streams_share_a_full_socket_and_one_is_reset(self, edge, origin, frame_bytes):
        origin.serve("/other", other := Seeded(300 * KIB, "other"))
        viewer = Viewer(edge, self.protocol, frame_bytes=frame_bytes, receive_buffer=16 * KIB)
        viewer.send(viewer.head(1, "/film") + viewer.head(3, "/film"))
        viewer.wait_until_held_up()
        viewer.send(pack(RST_STREAM, 1, word(CANCEL)) + viewer.head(5, "/other"))

        bodies = viewer.read_bodies(3, 5)

        assert bodies[3] == FILM and bodies[5] == other
        assert 0 < len(bodies[1]) < len(FILM) and bodies[1] == FILM[:len(bodies[1])]
        assert list(viewer.endings) == [5, 3]

    def test_pages_that_leave_the_cache_under_a_stalled_client_are_read_again(self, edge, origin):
        viewer = Viewer(edge, self.protocol, receive_buffer=16 * KIB)
        viewer.request(1, "/film")
        viewer.wait_until_held_up()
        asked = origin.count()

        drop_page_cache(edge.store_path)

        assert viewer.read_bodies(1)[1] == FILM and origin.count() == asked

    def test_a_ring_that_wraps_under_a_stalled_client_costs_only_that_stream(self, edge, origin):
        viewer = Viewer(edge, self.protocol, receive_buffer=16 * KIB)
        viewer.send(viewer.head(1, "/film") + viewer.head(3, "/film"))
        viewer.wait_until_held_up()
        edge.film.replace(Seeded(len(FILM), "another version"))
        filler = bytes(Seeded(MIB, "filler"))
        origin.serve("/filler/*", filler)

        def chunks_left():
            for _ in range(3):  # Hits turn the main ring too, where the film goes.
                edge.get(path := f"/filler/{len(asked)}/file")
            asked.append(path)
            scheme = "https" if self.protocol == "h2" else "http"
            found = edge.control("GET", f"/v1/explain?url={scheme}://localhost/film").json()
            return found.get("object", {}).get("chunks_present")
        asked = []
        wait_until(lambda: not chunks_left(), "the film to be overwritten", timeout_s=600)
        viewer.request(5, asked[-1])

        bodies = viewer.read_bodies(1, 3, 5)

        assert viewer.endings == {1: INTERNAL_ERROR, 3: INTERNAL_ERROR, 5: None}
        assert bodies[5] == filler
        assert all(bodies[stream] == FILM[:len(bodies[stream])] for stream in (1, 3))
