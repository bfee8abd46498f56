"""A name server on loopback, so that no test asks a real one."""
import ipaddress
import socket
import struct
import threading

_TYPES = {1: 4, 28: 6}  # A and AAAA, with their IP versions
_NO_ERROR, _SERVER_FAILURE, _NO_SUCH_NAME = 0, 2, 3


class NameServer:
    """Give `address` to the edge as name_servers. All attributes may be changed at any time.

    records     {name: [address, ...]}
    ttl_s       of every answer
    behaviour   "answer", "fail", "ignore", or "ignore-ipv6" to answer only questions for IPv4
    asked       the name of every question for IPv4 addresses so far
    """

    def __init__(self):
        self.records, self.ttl_s, self.behaviour, self.asked = {}, 300, "answer", []
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.address = "%s:%d" % self._socket.getsockname()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.sendto(b"", self._socket.getsockname())
        self._thread.join()
        self._socket.close()

    def _serve(self):
        while (received := self._socket.recvfrom(512))[0]:
            query, peer = received
            if reply := self._reply(query):
                self._socket.sendto(reply, peer)

    def _reply(self, query):
        labels, end = [], 12
        while length := query[end]:
            labels.append(query[end + 1:end + 1 + length].decode())
            end += 1 + length
        name, kind = ".".join(labels), int.from_bytes(query[end + 1:end + 3], "big")
        if _TYPES.get(kind) == 4:
            self.asked.append(name)
        if self.behaviour == "ignore" or (self.behaviour, _TYPES.get(kind)) == ("ignore-ipv6", 6):
            return None
        code = _NO_ERROR if name in self.records else _NO_SUCH_NAME
        addresses = map(ipaddress.ip_address, self.records.get(name, []))
        if self.behaviour == "fail":
            code, addresses = _SERVER_FAILURE, []
        answers = [struct.pack("!HHHIH", 0xc00c, kind, 1, self.ttl_s, len(address.packed))
                   + address.packed for address in addresses if address.version == _TYPES.get(kind)]
        header = query[:2] + struct.pack("!HHHHH", 0x8180 | code, 1, len(answers), 0, 0)
        return header + query[12:end + 5] + b"".join(answers)
