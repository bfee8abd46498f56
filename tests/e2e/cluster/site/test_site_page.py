"""Runs the commands of docs/site.md as they are written, with real etcd, BIRD and XDP.

Each machine is a set of namespaces with its own /etc, /var and /run. See stand_ins.py for the rest.
"""
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import BINARY, ROOT, tool, wait_until
from harness.anycast import Bird
from harness.network import Network
from harness.xdp import add_client

pytestmark = [pytest.mark.cluster, pytest.mark.time_limit(400)]

PAGE = (ROOT / "docs/site.md").read_text()

# It ends by itself, in case that the test is killed. The user etcd may not get into this tree.
BOOT = """
set -e
mount -t overlay overlay -o lowerdir=/etc,upperdir=$1/etc,workdir=$1/work /etc
for folder in /run /var/lib /var/cache /var/log /usr/local/bin /usr/local/sbin; do
    mount -t tmpfs -o mode=755 tmpfs $folder
done
mount -t bpf bpf /sys/fs/bpf
mkdir -p /run/systemd/system
# A container has a policy against starting services, which a real machine lacks.
[ ! -e /usr/sbin/policy-rc.d ] || mount --bind /bin/true /usr/sbin/policy-rc.d
touch /usr/local/sbin/etcd && mount --bind $2 /usr/local/sbin/etcd
echo booted
sleep 420 & wait
"""


def blocks(heading, kind):
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"^```{kind}\n(.*?)^```", section, re.M | re.S)


class Site:
    """The router, the origin and the operator's computer, at the page's addresses."""

    def __init__(self, network, folder):
        self.network, self.folder, self.machines = network, folder, {}
        self.lan = network.bridge()
        gateway, self.computer = network.host("router"), network.host("computer")
        self.lan.attach(gateway, "10.0.0.1/24")
        self.lan.attach(self.computer, "10.0.0.2/24")
        self.client = add_client(network, gateway, "wan")
        gateway.sysctl("net.ipv4.conf.all.forwarding", 1)
        gateway.sysctl("net.ipv4.fib_multipath_hash_policy", 1)
        self.router = Bird(gateway, (ROOT / "image/anycast/router.conf").read_text())
        self.origin = self.computer.origin(port=8080)
        self.origin.route("/*", lambda request: request.respond(
            200, {"Cache-Control": "max-age=600"}, "logo"))
        for name in "bin", "own", "desk":
            (folder / name).mkdir()
        for name in "ssh", "scp", "apt", "systemctl", "deb-systemd-invoke":
            (folder / "bin" / name).symlink_to(Path(__file__).with_name("stand_ins.py"))
        (folder / "bin/bird").symlink_to(tool("bird"))
        (folder / "own/ringside").symlink_to(Path(BINARY).resolve())
        (folder / "desk/ringside.deb").symlink_to(Path(BINARY).resolve())
        self.environment = {**os.environ, "MACHINES": str(folder), "TREE": str(ROOT), "PATH":
                            f"{folder}/bin:/usr/local/bin:{folder}/own:/usr/sbin:/usr/bin"}

    def boot(self, name):
        host, folder = self.network.host(name), self.folder / name
        host.port = self.lan.attach(host, f"10.0.0.1{name[-1]}/24")
        host.ip("route add default via 10.0.0.1")
        # Without it, veth drops what XDP transmits.
        self.lan.host.run(tool("ethtool"), "-K", host.port, "gro", "on")
        for part in "home", "etc", "work":
            (folder / part).mkdir(parents=True)
        etcd = Path(tool("etcd")).parent.parent / "etcd/usr/bin/etcd"
        process = host.spawn("unshare", "--pid", "--mount-proc", "--kill-child", "bash", "-c", BOOT,
                             "boot", folder, etcd, stdout=subprocess.PIPE, text=True)
        assert process.stdout.readline() == "booted\n"
        first = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
        (folder / "pid").write_text(first.strip())
        self.machines[name] = host, process

    def power_off(self, name):
        host, process = self.machines.pop(name)
        self.lan.host.ip(f"link del {host.port}")
        process.kill(), process.wait()
        shutil.rmtree(self.folder / name)

    def run(self, script):
        return self.computer.run("bash", "-e", "-c", script, cwd=self.folder / "desk", timeout=120,
                                 env=self.environment)

    def follow(self, heading):
        for text in blocks(heading, "yaml"):
            (self.folder / "desk" / text.split()[1]).write_text(text.replace("100GiB", "64MiB"))
        return "".join(self.run(script) for script in blocks(heading, "sh"))

    def wait_until_whole(self):
        addresses = {host.address for host, _ in self.machines.values()}
        wait_until(lambda: set(self.router.routes("192.0.2.1/32")) == addresses, self.logs)
        for name in self.machines:
            wait_until(lambda: len(re.findall(r"^active", self.run(f"ssh {name} ringside cluster"),
                                              re.M)) == len(addresses), self.logs)

    def logs(self):
        return "".join(self.run(f"ssh {name} 'tail -n 12 /var/log/*.log'")
                       for name in self.machines)

    def fetch_all(self):
        for number in range(12):
            with self.client.client(("192.0.2.1", 80)) as client:
                response = client.get(f"/{number}/logo.png", {"Host": "shop.example.com"})
                assert response.text == "logo"


def test_the_page_leads_to_a_site_an_upgrade_a_replaced_node_and_a_fourth(scratch):
    def processes():
        return [site.run(f"ssh {name} pgrep --newest --full ringside[^a-z]serve")
                for name in site.machines]

    with Network() as network:
        site = Site(network, scratch)
        for name in "edge1", "edge2", "edge3":
            site.boot(name)
        site.follow("Describe the site")
        site.follow("Start it")
        site.wait_until_whole()
        for command, shown in re.findall(r"^\$ (.*)\n(.*)", blocks("Start it", "console")[0], re.M):
            printed = site.client.run("sh", "-c", command, env={"PATH": os.environ["PATH"]})
            assert set(shown.split("; ")) <= set(printed.strip().split("; "))
        site.fetch_all()

        before, fetches = processes(), site.origin.count()
        site.follow("Upgrade it")
        assert all(old != new for old, new in zip(before, processes()))
        site.wait_until_whole()
        site.fetch_all()
        assert site.origin.count() == fetches

        site.run("ssh edge1 edge1/install")  # again, which must restart nothing

        with pytest.raises(AssertionError, match="etcd still runs on edge3"):
            site.run("ringside cluster init site.yaml site --join edge3")
        site.power_off("edge3")
        site.boot("edge3")
        site.follow("Replace a machine")
        site.boot("edge4")
        site.follow("Add a node")
        site.wait_until_whole()
        site.fetch_all()
        wait_until(lambda: "ready to serve client requests" in site.run(
            "ssh edge3 cat /var/log/etcd.log"), site.logs)
