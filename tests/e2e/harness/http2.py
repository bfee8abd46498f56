"""The HTTP/2 side of Client. A stream that is not read stops at its flow-control window."""
import collections
import contextlib

import h2.config
import h2.connection
import h2.errors
import h2.events
import h2.exceptions
from h2.settings import SettingCodes

from .wire import Cut, Headers, pieces, with_defaults

STREAM_WINDOW = 1 << 20
CONNECTION_WINDOW = 1 << 30


class Stream:
    def __init__(self, connection, number):
        self.events = collections.deque()
        self.was_reset = False
        self._connection = connection
        self._number = number
        self._ended = False

    def _next_event(self):
        while not self.events:
            if self.was_reset:
                raise Cut(f"stream reset: {self.was_reset}")
            self._connection.receive()
        return self.events.popleft()

    def read_head(self):
        fields = self._next_event().headers
        return int(dict(fields)[":status"]), Headers(f for f in fields if f[0][0] != ":")

    def read_piece(self):
        while not self._ended:
            event = self._next_event()
            self._ended = isinstance(event, h2.events.StreamEnded)
            if isinstance(event, h2.events.DataReceived):
                self._connection.acknowledge(event)
                if event.data:
                    return event.data
        return b""

    def abandon(self):
        with contextlib.suppress(h2.exceptions.ProtocolError):
            self._connection.state.reset_stream(self._number, h2.errors.ErrorCodes.CANCEL)
        self._connection.flush()


class Connection:
    """Carries all of a client's requests, up to the server's limit on streams."""

    _STREAM_EVENTS = (h2.events.InformationalResponseReceived, h2.events.ResponseReceived,
                      h2.events.DataReceived, h2.events.StreamEnded)

    def __init__(self, wire):
        assert wire.socket.selected_alpn_protocol() == "h2", "the server did not choose HTTP/2"
        self.wire = wire
        self.state = h2.connection.H2Connection(
            h2.config.H2Configuration(header_encoding="latin-1", validate_outbound_headers=False))
        self._streams = {}
        self._usable = True
        self._partial = b""
        self.state.initiate_connection()
        self.state.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: STREAM_WINDOW})
        self.state.increment_flow_control_window(CONNECTION_WINDOW)
        self.flush()
        while SettingCodes.MAX_CONCURRENT_STREAMS not in self.state.remote_settings:
            self.receive()

    @property
    def available(self):
        limit = self.state.remote_settings.max_concurrent_streams
        return self._usable and self.state.open_outbound_streams < limit

    def flush(self):
        if data := self.state.data_to_send():
            with contextlib.suppress(Cut):  # What the server sent before closing is still read.
                self.wire.send(data)

    def acknowledge(self, event):
        self.state.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        self.flush()

    def receive(self):
        usable, self._usable = self._usable, False
        data = self.wire.receive()
        if not data:
            raise Cut("connection closed")
        self._usable = usable
        # h2 refuses all frames after a GOAWAY, though running streams may finish: feed it frames
        # one at a time, and keep it open.
        for frame in self._whole_frames(data):
            for event in self.state.receive_data(frame):
                self._dispatch(event)
        self.flush()

    def _whole_frames(self, data):
        self._partial += data
        while len(self._partial) >= (size := 9 + int.from_bytes(self._partial[:3], "big")):
            frame, self._partial = self._partial[:size], self._partial[size:]
            yield frame

    def _dispatch(self, event):
        if isinstance(event, self._STREAM_EVENTS):
            self._streams[event.stream_id].events.append(event)
        elif isinstance(event, h2.events.StreamReset):
            self._streams[event.stream_id].was_reset = event
        elif isinstance(event, h2.events.ConnectionTerminated):
            self._usable = False
            self.state.state_machine.state = h2.connection.ConnectionState.CLIENT_OPEN

    def send(self, method, target, headers, body):
        number = self.state.get_next_available_stream_id()
        stream = self._streams[number] = Stream(self, number)
        sized = hasattr(body, "__len__")
        fields = [(":method", method), (":scheme", "https"), (":authority", headers["Host"]),
                  (":path", target)]
        fields += [(name, value) for name, value in
                   with_defaults(headers, {"Content-Length": len(body) if sized else None}).items()
                   if name.lower() != "host"]
        self.state.send_headers(number, fields, end_stream=body is None)
        self.flush()
        if body is not None:
            # The server may answer early and reset; reading tells.
            with contextlib.suppress(Cut, h2.exceptions.StreamClosedError):
                for piece in pieces(body) if sized else body:
                    self._send_data(number, piece)
                self.state.end_stream(number)
                self.flush()
        return stream

    def _send_data(self, number, data):
        while data:
            if self._streams[number].was_reset:
                raise Cut("stream reset")
            size = min(self.state.local_flow_control_window(number),
                       self.state.max_outbound_frame_size)
            if size <= 0:
                self.receive()
                continue
            self.state.send_data(number, data[:size])
            self.flush()
            data = data[size:]
