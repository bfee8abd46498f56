"""The `machine` section of the set-up file, and the system's configuration that follows from it."""
import ipaddress
import re
from dataclasses import dataclass, field
from typing import Any, Callable

from yaml import Node, ScalarNode

from . import document
from .document import converted, each, entries, fault, matching, required, switch, text
from .system import Fault, attempt

HOST_NAME = r"[a-z0-9]([a-z0-9.-]{0,61}[a-z0-9])?"
MAC_ADDRESS = r"([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}"


@dataclass
class Port:
    interface: str
    addresses: list[str] = field(default_factory=list)
    gateways: list[str] = field(default_factory=list)
    dhcp: bool = True
    mtu: int | None = None


@dataclass
class ListedDisk:
    path: str
    tier: str | None = None


@dataclass
class Encryption:
    tiers: list[str] = field(default_factory=list)
    keeps_key: bool = True


@dataclass
class Etcd:
    members: dict[str, str]
    joining: bool


@dataclass
class Machine:
    hostname: str = "ringside"
    network: list[Port] = field(default_factory=lambda: [Port("e*")])
    name_servers: list[str] = field(default_factory=list)
    time_servers: list[str] = field(default_factory=list)
    ssh_keys: list[str] = field(default_factory=list)
    update_keys: list[str] = field(default_factory=list)
    disks: list[ListedDisk] = field(default_factory=list)
    take_blank_disks: bool = False
    encrypt: Encryption = field(default_factory=Encryption)
    etcd: Etcd | None = None


def _host_name(node: Node) -> str:
    return matching(node, HOST_NAME, "a host name of small letters, digits, dashes and dots")


def _address(node: Node) -> str:
    matching(node, r"[0-9a-fA-F:.]+", "an IP address")
    return str(converted(node, ipaddress.ip_address, "an IP address"))


def _address_in_network(node: Node) -> str:
    expected = "an address with its prefix length, such as 192.0.2.10/24"
    matching(node, r"[0-9a-fA-F:.]+/[0-9.]+", expected)
    return str(converted(node, ipaddress.ip_interface, expected))


def _mtu(node: Node) -> int:
    if not 1280 <= (mtu := converted(node, int, "a number")) <= 65535:
        raise fault(node, "an MTU is from 1280 to 65535")
    return mtu


def _port(node: Node) -> Port:
    found = entries(node, ["interface", "addresses", "gateways", "dhcp", "mtu"])
    addresses = each(found.get("addresses"), _address_in_network)
    interface = matching(required(node, found, "interface"), rf"{MAC_ADDRESS}|[\w.*-]{{1,15}}",
                         "an interface's name or MAC address")
    return Port(interface, addresses, each(found.get("gateways"), _address),
                switch(found["dhcp"]) if "dhcp" in found else not addresses,
                _mtu(found["mtu"]) if "mtu" in found else None)


def _public_key(node: Node) -> str:
    """The type and the key, without the comment."""
    words = re.fullmatch(r"((?:ssh|ecdsa|sk)-\S+ +\S+)( .*)?", text(node))
    if not words or attempt("ssh-keygen", "-lf", "-", given=words[1].encode()).returncode:
        raise fault(node, "expected a public SSH key: the one line of a .pub file")
    return words[1]


def _tier(node: Node) -> str:
    return matching(node, "ssd|hdd", "ssd or hdd")


def _disk(node: Node) -> ListedDisk:
    found = {"path": node} if isinstance(node, ScalarNode) else entries(node, ["path", "tier"])
    return ListedDisk(matching(required(node, found, "path"), r"/dev/[!-~]+", "a path under /dev"),
                      _tier(found["tier"]) if "tier" in found else None)


def _encryption(node: Node) -> Encryption:
    found = entries(node, ["tiers", "key"])
    key = matching(found["key"], "stored|memory", "stored or memory") if "key" in found else None
    return Encryption(each(required(node, found, "tiers"), _tier), key != "memory")


def _etcd(node: Node) -> Etcd:
    found = entries(node, ["members", "joining"])
    members = required(node, found, "members")
    entries(members)
    return Etcd({_host_name(name): _address(address) for name, address in members.value},
                "joining" in found and switch(found["joining"]))


KEYS: dict[str, Callable[[Node], Any]] = {
    "hostname": _host_name,
    "network": lambda node: each(node, _port),
    "name_servers": lambda node: each(node, _address),
    "time_servers": lambda node: each(node, lambda item: matching(item, r"[\w.:-]+", "a host")),
    "ssh_keys": lambda node: each(node, _public_key),
    "update_keys": lambda node: each(node, _public_key),
    "disks": lambda node: each(node, _disk),
    "take_blank_disks": switch,
    "encrypt": _encryption,
    "etcd": _etcd,
}


def read(section: Node | None) -> tuple[Machine, list[Fault]]:
    """A key with a fault keeps its default, so that one mistake does not lock the operator out."""
    machine, faults = Machine(), []
    if section is None or section.value == "":
        return machine, faults
    try:
        entries(section)
    except Fault as error:
        return machine, [error]
    for key, value in section.value:
        try:
            if key.value not in KEYS:
                raise document.unknown_key(key, key.value, KEYS)
            setattr(machine, key.value, KEYS[key.value](value))
        except Fault as error:
            faults.append(error)
    if machine.etcd and machine.hostname not in machine.etcd.members:
        faults.append(fault(entries(section)["etcd"], f"list {machine.hostname} among the members"))
    return machine, faults


def network_files(machine: Machine) -> dict[str, str]:
    """For systemd-networkd, by name. The first that matches an interface applies."""
    files = {}
    for number, port in enumerate(machine.network):
        by_address = re.fullmatch(MAC_ADDRESS, port.interface)
        lines = ["[Match]", f"{'PermanentMACAddress' if by_address else 'Name'}={port.interface}",
                 "Type=ether", "[Link]", *([f"MTUBytes={port.mtu}"] if port.mtu else []),
                 "[Network]", f"DHCP={'yes' if port.dhcp else 'no'}",
                 f"IPv6AcceptRA={'yes' if port.dhcp else 'no'}",
                 *(f"Address={address}" for address in port.addresses),
                 *(f"DNS={server}" for server in machine.name_servers),
                 *(f"NTP={server}" for server in machine.time_servers),
                 "[DHCPv4]", "ClientIdentifier=mac", "UseHostname=no"]
        for gateway in port.gateways:
            lines += ["[Route]", f"Gateway={gateway}", "GatewayOnLink=yes"]
        files[f"80-setup-{number:03}.network"] = "\n".join(lines) + "\n"
    return files


def etcd_environment(machine: Machine, folder: str) -> str:
    """Clients and peers alike need a certificate from the cluster's authority."""
    def url(name: str, port: int) -> str:
        address = machine.etcd.members[name]
        return f"https://[{address}]:{port}" if ":" in address else f"https://{address}:{port}"

    clients, peers = url(machine.hostname, 2379), url(machine.hostname, 2380)
    settings = {
        "NAME": machine.hostname, "DATA_DIR": "/var/lib/etcd/default",
        "LISTEN_CLIENT_URLS": clients, "ADVERTISE_CLIENT_URLS": clients,
        "LISTEN_PEER_URLS": peers, "INITIAL_ADVERTISE_PEER_URLS": peers,
        "INITIAL_CLUSTER": ",".join(f"{name}={url(name, 2380)}" for name in machine.etcd.members),
        "INITIAL_CLUSTER_STATE": "existing" if machine.etcd.joining else "new",
        "AUTO_COMPACTION_RETENTION": "1h",
    }
    for side in "", "PEER_":
        settings |= {f"{side}TRUSTED_CA_FILE": f"{folder}/ca", f"{side}CLIENT_CERT_AUTH": "true",
                     f"{side}CERT_FILE": f"{folder}/chain", f"{side}KEY_FILE": f"{folder}/key"}
    return "".join(f"ETCD_{name}={value}\n" for name, value in settings.items())
