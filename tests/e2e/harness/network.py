"""Hosts in network namespaces that have no route out. It needs root.

    with Network() as network:
        lan = network.bridge()
        server, visitor = network.host("server"), network.host("visitor")
        lan.attach(server, "10.0.0.1/24", "fd00::1/64")
        lan.attach(visitor, "10.0.0.2/24")
        origin = server.origin()
        visitor.client((server.address, origin.port)).get("/")

The namespaces have no names: only descriptors and processes keep them, so runs cannot collide and
nothing is left behind. They share the machine's mounts, so ask `ip`, not /sys, about devices.
"""
import contextlib
import ctypes
import itertools
import os
import subprocess

from .client import Client, RawClient
from .edge import Edge
from .host import PATIENCE_S, tool, unavailable
from .origin import Gate, Origin

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _open_own_namespace():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextlib.contextmanager
def _returning():
    """Takes this thread back to its namespace afterwards."""
    home = _open_own_namespace()
    try:
        yield
    finally:
        _check(_libc.setns(home, _CLONE_NEWNET))
        os.close(home)


class Host:
    """One namespace.

    address, address6   the first of each family that it was given, without the prefix length
    prefix              words that run a command here, as the same process
    """

    def __init__(self, network, name):
        self.network, self.name = network, name
        self.address = self.address6 = None
        with _returning():
            _check(_libc.unshare(_CLONE_NEWNET))
            self._descriptor = _open_own_namespace()
        network.callback(os.close, self._descriptor)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        self.prefix = [tool("nsenter"), f"--net={self.path}"]
        self.sysctl("net.ipv6.conf.default.accept_dad", 0)
        self.ip("link set lo up")

    def __repr__(self):
        return f"<host {self.name}>"

    @contextlib.contextmanager
    def entered(self):
        """The sockets, threads and processes that this thread makes meanwhile belong here."""
        with _returning():
            _check(_libc.setns(self._descriptor, _CLONE_NEWNET))
            yield self

    def run(self, *command, **options):
        """Runs a command to its end and returns its output. It must succeed."""
        with self.entered():
            result = subprocess.run(list(map(str, command)), **{
                "capture_output": True, "text": True, "timeout": PATIENCE_S, **options})
        assert result.returncode == 0, f"{command} on {self.name}: {result.stderr}"
        return result.stdout

    def spawn(self, *command, **options):
        """A Popen, which is killed when the network closes."""
        with self.entered():
            process = subprocess.Popen(list(map(str, command)),
                                       **{"stdin": subprocess.DEVNULL, **options})
        self.network.enter_context(process)
        self.network.callback(process.kill)
        return process

    def ip(self, *lines):
        """Runs each line as the arguments of `ip`."""
        return self.run(tool("ip"), "-batch", "-", input="".join(f"{line}\n" for line in lines))

    def sysctl(self, name, value):
        assert name.startswith("net."), "other settings are the whole machine's"
        with self.entered(), open("/proc/sys/" + name.replace(".", "/"), "w") as setting:
            setting.write(str(value))

    def nft(self, rules):
        self.run(tool("nft"), "-f", "-", input=rules)

    def configure(self, device, *addresses):
        """Brings a device up, with addresses such as "10.0.0.1/24"."""
        self.ip(*(f"address add {address} dev {device}" for address in addresses),
                f"link set {device} up")
        for address in (address.partition("/")[0] for address in addresses):
            if ":" in address:
                self.address6 = self.address6 or address
            else:
                self.address = self.address or address

    def cut_off(self, *others):
        """Silently drops all packets from and to these hosts, until heal()."""
        for other in others:
            # Dropped on arrival at each end, since a sender would notice a drop of its own.
            self._drop_from(other)
            other._drop_from(self)

    def heal(self):
        """Undoes each cut that involves this host."""
        for cut in [cut for cut in self.network.cuts if self in cut]:
            cut[0].nft(f"delete table inet from_{id(cut[1])}")
            self.network.cuts.remove(cut)

    def client(self, address, protocol="http1", **options):
        """A Client that connects from here. The caller closes it."""
        return _HostedClient(self, address, protocol, **options)

    def raw(self, address, protocol="http1", **options):
        with self.entered():
            return RawClient(address, protocol, **options)

    def origin(self, address=None, **options):
        """An Origin that listens here until the network closes."""
        return self.network.enter_context(_HostedOrigin(self, address or self.address, **options))

    def edge(self, *arguments, **options):
        """A HostedEdge, not started. It must stop cleanly when the network closes."""
        return self.network.enter_context(HostedEdge(self, *arguments, **options))

    def _drop_from(self, other):
        rules = "".join(f"{family} saddr {address} drop; " for family, address in
                        [("ip", other.address), ("ip6", other.address6)] if address)
        self.nft(f"table inet from_{id(other)} {{ chain arriving {{ "
                 f"type filter hook prerouting priority raw; {rules}}}; }}")
        self.network.cuts.add((self, other))


class Bridge:
    """A switch. It lives in a host of its own, `host`."""

    def __init__(self, network, name):
        self.host = network.host(name)
        self._ports = itertools.count()
        self.host.ip("link add switch type bridge", "link set switch up")

    def attach(self, host, *addresses, device="eth0", mtu=1500):
        """Gives `host` a device with these addresses. Returns the name of the switch's end."""
        port = f"port{next(self._ports)}"
        self.host.ip(f"link add {port} mtu {mtu} type veth peer name {device} mtu {mtu} "
                     f"netns {host.path}", f"link set {port} master switch up")
        host.configure(device, *addresses)
        return port


class Network(contextlib.ExitStack):
    """Owns hosts and all that runs on them, and ends those in reverse order."""

    def __init__(self):
        super().__init__()
        if os.geteuid() != 0:
            unavailable("needs root")
        self.cuts = set()

    def __exit__(self, *failure):
        Gate.open_all()
        return super().__exit__(*failure)

    def host(self, name):
        return Host(self, name)

    def bridge(self, name="switch"):
        return Bridge(self, name)

    @staticmethod
    def link(first, second, mtu=1500):
        """A veth pair. Each end is (host, device, address...)."""
        first[0].ip(f"link add {first[1]} mtu {mtu} type veth peer name {second[1]} mtu {mtu} "
                    f"netns {second[0].path}")
        for host, *settings in first, second:
            host.configure(*settings)


class HostedEdge(Edge):
    """An Edge on `host`, on ports 80 and 443. Its clients connect from `visitor`, or from there."""

    def __init__(self, host, *arguments, visitor=None, prefix=(), **options):
        self.host, self.visitor = host, visitor or host
        super().__init__(*arguments, prefix=[*host.prefix, *prefix], **{
            "listen": f"{host.address}:80", "listen_tls": f"{host.address}:443", **options})

    def client(self, protocol="http1", **options):
        return self._keep(self.visitor.client(self.address(protocol), protocol, **options))

    def raw(self, protocol="http1", **options):
        return self._keep(self.visitor.raw(self.address(protocol), protocol, **options))

    def request(self, *arguments, **options):
        with self.visitor.entered():
            return super().request(*arguments, **options)


class _HostedClient(Client):
    def __init__(self, place, *arguments, **options):
        super().__init__(*arguments, **options)
        self._place = place

    def _connection(self):
        with self._place.entered():
            return super()._connection()


class _HostedOrigin(Origin):
    def __init__(self, place, *arguments, **options):
        self._place = place
        super().__init__(*arguments, **options)

    def start(self):
        with self._place.entered():
            super().start()

    def stop(self):
        with self._place.entered():
            super().stop()
