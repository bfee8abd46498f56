"""A TLS 1.3 client that can send KeyUpdate, which Python's ssl module cannot."""
import ctypes
import socket
import struct

from .client import RawClient
from .host import PATIENCE_S
from .wire import Cut, Wire

_ZERO_RETURN = 6
_HANDSHAKE, _KEY_UPDATE = 22, 24
_MessageCallback = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_int, ctypes.c_int,
                                    ctypes.POINTER(ctypes.c_ubyte), ctypes.c_size_t,
                                    ctypes.c_void_p, ctypes.c_void_p)

_libssl = ctypes.CDLL("libssl.so.3")
for _name in ("TLS_client_method", "SSL_CTX_new", "SSL_new"):
    getattr(_libssl, _name).restype = ctypes.c_void_p


class _Socket:
    """As much of a socket as a Wire uses. Only close_notify counts as an orderly end."""

    def __init__(self, address):
        self._socket = socket.create_connection(address)
        for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
            self._socket.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", PATIENCE_S, 0))
        context = ctypes.c_void_p(_libssl.SSL_CTX_new(ctypes.c_void_p(_libssl.TLS_client_method())))
        self.ssl = ctypes.c_void_p(_libssl.SSL_new(context))
        _libssl.SSL_CTX_free(context)
        _libssl.SSL_set_fd(self.ssl, self._socket.fileno())
        assert _libssl.SSL_connect(self.ssl) == 1
        self.key_updates = 0
        self._callback = _MessageCallback(self._note_message)
        _libssl.SSL_set_msg_callback(self.ssl, self._callback)

    def _note_message(self, sending, _version, kind, message, *_):
        self.key_updates += not sending and kind == _HANDSHAKE and message[0] == _KEY_UPDATE

    def sendall(self, data):
        if _libssl.SSL_write(self.ssl, data, len(data)) != len(data):
            raise Cut("SSL_write failed")

    def recv(self, limit):
        room = ctypes.create_string_buffer(min(limit, 16384))
        count = _libssl.SSL_read(self.ssl, room, len(room))
        if count <= 0 and (error := _libssl.SSL_get_error(self.ssl, count)) != _ZERO_RETURN:
            raise Cut(f"SSL_read failed with {error}")
        return room.raw[:max(count, 0)]

    def close(self):
        _libssl.SSL_free(self.ssl)
        self._socket.close()


class RekeyingClient(RawClient):
    """A RawClient to use in a `with` statement. It does not verify the server."""

    def __init__(self, address):
        Wire.__init__(self, _Socket(address))

    @property
    def server_updates(self):
        """How often the server has changed its key, in what has been read so far."""
        return self.socket.key_updates

    def update_keys(self, ask_peer=True):
        """Changes this side's key, and asks the server to change its own. False if it has gone."""
        ssl = self.socket.ssl
        return _libssl.SSL_key_update(ssl, ask_peer) == 1 and _libssl.SSL_do_handshake(ssl) == 1
