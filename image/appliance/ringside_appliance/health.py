"""What works on this box at the moment."""
import json
import os
import socket
from typing import Any

from .system import attempt, run

TIMEOUT_S = 20
UNITS = {"SSH": "ssh", "etcd": "etcd", "the announcer": "ringside-announce"}


def node_status() -> dict[str, Any]:
    """Empty if the daemon does not answer."""
    try:
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(TIMEOUT_S)
            control.connect("/run/ringside/control.sock")
            control.sendall(b"GET /v1/status HTTP/1.0\r\nHost: localhost\r\n\r\n")
            head, _, body = b"".join(iter(lambda: control.recv(65536), b"")).partition(b"\r\n\r\n")
        return json.loads(body) if head.split()[1:2] == [b"200"] else {}
    except (OSError, ValueError):
        return {}


def interfaces() -> list[dict[str, Any]]:
    return [{"name": link["ifname"], "mac": link["address"], "state": link["operstate"].lower(),
             "addresses": [f"{address['local']}/{address['prefixlen']}"
                           for address in link["addr_info"] if address["scope"] == "global"]}
            for link in json.loads(run("ip", "-json", "address")) if link["link_type"] == "ether"]


def bgp_sessions() -> dict[str, str]:
    """The state of each, by BIRD's name for it."""
    if not os.path.exists("/run/bird/bird.ctl"):
        return {}
    table = attempt("timeout", TIMEOUT_S, "birdc", "-r", "show", "protocols").stdout
    rows = [line.split() for line in table.decode(errors="replace").splitlines()]
    return {row[0]: " ".join(row[5:]) or row[3] for row in rows if row[1:2] == ["BGP"]}


def working() -> set[str]:
    """An update must not lose any of these."""
    status = node_status()
    states = attempt("systemctl", "is-active", *UNITS.values()).stdout.split()
    found = {
        "the network": any(link["addresses"] and link["state"] != "down" for link in interfaces()),
        **{name: state == b"active" for name, state in zip(UNITS, states)},
        "the announcer's probes": status.get("anycast", {}).get("healthy"),
        "BGP": "Established" in bgp_sessions().values(),
        "the daemon": bool(status),
        "the disks": any(disk["state"] == "active" for disk in status.get("disks", [])),
    }
    return {name for name, works in found.items() if works}
