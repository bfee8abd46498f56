"""Clients. Get them from Edge.client() and Edge.raw(), which also close them.

    response = client.get("/a", {"Range": "bytes=0-9"})      # read to its end
    first, second = client.start("/b"), client.start("/b")   # sent; nothing awaited yet
    first.read(100)
    second.check(body)
    with pytest.raises(Cut):
        client.get("/broken")
"""
import contextlib
import functools
import socket
import ssl

from . import http1, http2
from .certificates import authority
from .host import PATIENCE_S
from .response import Response
from .wire import Cut, Wire, as_bytes, with_defaults

PROTOCOLS = ("http1", "tls", "h2")


@functools.cache
def tls_context(protocol, version=None, verify=True):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    context.set_alpn_protocols(["h2" if protocol == "h2" else "http/1.1"])
    context.load_verify_locations(authority().cert)
    if not verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    if version:
        context.minimum_version = context.maximum_version = {
            "1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}[version]
    return context


def connect(address, protocol="http1", *, server_name="localhost", tls_version=None, verify=True,
            source=None, receive_buffer=None):
    """A socket connected to (host, port), or to the path of a Unix socket.

    tls_version      "1.2" or "1.3"
    source           the address to come from, such as "127.0.0.2"
    receive_buffer   in bytes; a small one makes a reader that pauses hold the server up sooner
    """
    is_path = not isinstance(address, tuple)
    family = socket.AF_UNIX if is_path else socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    with contextlib.ExitStack() as on_failure:
        peer = on_failure.enter_context(socket.socket(family))
        peer.settimeout(PATIENCE_S)
        if not is_path:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if receive_buffer:
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        if source:
            peer.bind((source, 0))
        peer.connect(str(address) if is_path else address)
        if protocol != "http1":
            peer = tls_context(protocol, tls_version, verify).wrap_socket(
                peer, server_hostname=server_name, suppress_ragged_eofs=False)
        on_failure.pop_all()
    return peer


class Client:
    """Speaks one of PROTOCOLS, and belongs to one thread. `options` are those of connect().

    It reuses a connection when it can and opens another when it cannot, but never retries. The
    Host is `host` whatever the port, so an object keeps its key across restarts.
    """

    def __init__(self, address, protocol="http1", host="localhost", **options):
        self.address, self.protocol, self.host = address, protocol, host
        self.connections = []
        self._options = options

    def start(self, target, headers=None, method="GET", body=None):
        """Sends a request and returns its Response at once.

        Headers are a dict or pairs. The body is bytes, text, Seeded, or an iterator of bytes,
        which goes without a length.
        """
        headers = with_defaults(headers, {"Host": self.host})
        return Response(self._connection().send(method, target, headers, as_bytes(body)))

    def open(self, target, headers=None, method="GET", body=None):
        """Returns when the head has come."""
        return self.start(target, headers, method, body).wait_for_head()

    def request(self, method, target, headers=None, body=None):
        """Returns when the whole body has come."""
        return self.start(target, headers, method, body).wait_for_body()

    def get(self, target, headers=None):
        return self.request("GET", target, headers)

    def head(self, target, headers=None):
        return self.request("HEAD", target, headers)

    def close(self):
        """Closes its connections. A later request opens a new one."""
        while self.connections:
            self.connections.pop().wire.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _connection(self):
        for connection in self.connections:
            if connection.available:
                return connection
        wire = Wire(connect(self.address, self.protocol, **self._options))
        self.connections.append((http2 if self.protocol == "h2" else http1).Connection(wire))
        return self.connections[-1]


class RawClient(Wire):
    """One connection, for bytes that no proper client would send.

        raw.send(b"GET / HTTP/1.1\\r\\n\\r\\n")
        assert raw.response().status == 400
        assert raw.read_to_end() == b""
    """

    def __init__(self, address, protocol="http1", **options):
        super().__init__(connect(address, protocol, **options))

    def open(self, method="GET"):
        """The next response, not read yet."""
        return Response(http1.Exchange(self, method))

    def response(self, method="GET"):
        """The next response, read to its end."""
        return self.open(method).wait_for_body()

    def read_to_end(self):
        """All that comes until the server closes or resets."""
        parts = []
        with contextlib.suppress(Cut):
            while data := self.receive():
                parts.append(data)
        return b"".join(parts)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
