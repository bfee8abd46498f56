"""A client, a router and the service addresses, for nodes that run XDP. It needs root."""
import contextlib
import json
import socket
import subprocess

from .certificates import authority, certificate
from .edge import ringside
from .host import PATIENCE_S, scratch_folder, tool, wait_until

SERVICE, SERVICE6 = SERVICES = ["192.0.2.1", "2001:db8::1"]
CLIENT, CLIENT6 = "198.51.100.2", "2001:db8:c::2"
GATEWAY, GATEWAY6 = "198.51.100.1", "2001:db8:c::1"

LISTENERS = {"listen": ["0.0.0.0:80", "[::]:80"], "listen_tls": None}


@contextlib.contextmanager
def bpf_file_system():
    """A folder with one of its own."""
    folder = scratch_folder()
    subprocess.run([tool("mount"), "-t", "bpf", "bpf", folder], check=True)
    try:
        yield folder
    finally:
        subprocess.run([tool("umount"), "--lazy", folder], check=True)
        folder.rmdir()


def add_client(network, gateway, device):
    """A host whose only link is to this device of `gateway`."""
    client = network.host("client")
    network.link((client, "eth0", f"{CLIENT}/24", f"{CLIENT6}/64"),
                 (gateway, device, f"{GATEWAY}/24", f"{GATEWAY6}/64"))
    client.ip(f"route add default via {GATEWAY}", f"route add default via {GATEWAY6}")
    # veth would leave the checksums to a card, and XDP would carry that off unfinished.
    client.run(tool("ethtool"), "-K", "eth0", "tx", "off")
    return client


def add_services(host):
    host.ip(*(f"address add {service} dev lo" for service in SERVICES))


def lone_member(address):
    """The `cluster` section of a node that steers, but finds no etcd on its own loopback."""
    identity = certificate("a", address)
    return {"name": "test", "node": "a", "listen": f"{address}:7443", "ca": authority().cert,
            "certificate": {"chain": identity.cert, "key": identity.key},
            "etcd": {"endpoints": "https://127.0.0.1:2379"}}


def counted(edge, reason):
    return edge.metric("ringside_xdp_packets_total", {"reason": reason})


def xdp_status(edge):
    return edge.control("GET", "/v1/status").json().get("xdp")


def steered_members(edge):
    """{name: member}, as the node's table has them."""
    return {member["name"]: member for member in xdp_status(edge)["steering"]["members"]}


def weight(node):
    return node.members()[node.name]["weight"]


def wait_for_owners(nodes, owners):
    """Until each node's table shares the buckets among `owners` by weight, and reaches them."""
    weights = {owner.name: weight(owner) for owner in owners}

    def agrees(node):
        members = steered_members(node)
        return all((member := members.get(name)) and member["reachable"] and
                   abs(member["buckets"] / 16384 - share / sum(weights.values())) < 0.02
                   for name, share in weights.items())
    for node in filter(xdp_status, nodes):
        wait_until(lambda: agrees(node), lambda: xdp_status(node))


@contextlib.contextmanager
def without_power(lab, host):
    """The switch hears nothing of the host, and no other host's link changes."""
    lab.lan.host.ip(f"link set {host.port} nomaster")
    try:
        yield
    finally:
        lab.lan.host.ip(f"link set {host.port} master switch")


def reboot(edge, pin_directory):
    """Starts it again without anything that it had in the kernel."""
    edge.kill()
    with edge.host.entered():
        wait_until(lambda: ringside("detach", "--pin-directory", pin_directory).returncode == 0)
    assert not pin_directory.exists()
    edge.start()


def attached(host, device="eth0"):
    """The id of the device's XDP program, or None."""
    link, = json.loads(host.run(tool("ip"), "-json", "link", "show", device))
    return link.get("xdp", {}).get("prog", {}).get("id")


def new_socket(host, address, kind=socket.SOCK_STREAM, protocol=0):
    """One of the address's family."""
    with host.entered():
        made = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind, protocol)
    made.settimeout(PATIENCE_S)
    return made


def send_syn(host, address, port=80):
    """One SYN, without waiting for the answer."""
    with new_socket(host, address) as connection:
        connection.setblocking(False)
        connection.connect_ex((address, port))


def fetch(host, address, path="/a", **options):
    with host.client((address, 80)) as client:
        return client.get(path, **options)
