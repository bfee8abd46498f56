"""A real etcd, a member on each of some hosts, that wants certificates from authority()."""
import base64
import contextlib
import http.client
import json
import shutil
import ssl
import tempfile
import uuid
from pathlib import Path

from .certificates import authority, certificate
from .host import tool, wait_until

PORT = 2379
PEER_PORT = 2380


def _encode(data):
    return base64.b64encode(data.encode() if isinstance(data, str) else data).decode()


def _prefix_range(prefix):
    return {"key": _encode(prefix), "range_end": _encode(prefix[:-1] + chr(ord(prefix[-1]) + 1))}


class EtcdMember:
    """host, url, process"""

    def __init__(self, etcd, host):
        self.etcd, self.host, self.process = etcd, host, None
        self.url = f"https://{host.address}:{PORT}"
        self.peer_url = f"http://{host.address}:{PEER_PORT}"
        self.data = etcd.folder / host.name
        self.identity = certificate(host.name, host.address)
        self._tls = ssl.create_default_context(cafile=authority().cert)
        self._tls.load_cert_chain(*self.identity)

    def start(self):
        """Does not wait: see Etcd.leader()."""
        flags = {
            "name": self.host.name, "data-dir": self.data,
            "listen-client-urls": self.url, "advertise-client-urls": self.url,
            "listen-peer-urls": self.peer_url, "initial-advertise-peer-urls": self.peer_url,
            "initial-cluster": ",".join(f"{member.host.name}={member.peer_url}"
                                        for member in self.etcd.members),
            "initial-cluster-token": self.etcd.token,
            "cert-file": self.identity.cert, "key-file": self.identity.key,
            "trusted-ca-file": authority().cert, "client-cert-auth": "true",
            "pre-vote": "true", "logger": "zap", "log-level": "error",
        }
        self.process = self.host.spawn(
            tool("etcd"), *(f"--{name}={value}" for name, value in flags.items()))

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def call(self, path, body):
        """The answer of this member's gateway, or None."""
        connection = http.client.HTTPSConnection(self.host.address, PORT, timeout=3,
                                                 context=self._tls)
        with self.host.entered(), contextlib.closing(connection), contextlib.suppress(
                OSError, http.client.HTTPException):
            connection.request("POST", f"/v3/{path}", json.dumps(body),
                               {"Grpc-Metadata-Hasleader": "true"})
            response = connection.getresponse()
            return json.load(response) if response.status == 200 else None


class Etcd:
    """Starts at once, and ends with the hosts' network. Keys here are whole, with their prefix."""

    def __init__(self, hosts):
        self.folder = Path(tempfile.mkdtemp(prefix="ringside-etcd-", dir="/dev/shm"))
        hosts[0].network.callback(shutil.rmtree, self.folder)
        self.token = uuid.uuid4().hex
        self.members = [EtcdMember(self, host) for host in hosts]
        self.hosts = list(hosts)
        self.endpoints = [member.url for member in self.members]
        self.start()

    def start(self):
        """Starts the members that do not run, and waits until all answer."""
        for member in self.members:
            if not member.process:
                member.start()
        for member in self.members:
            wait_until(lambda: member.call("kv/range", {"key": _encode("/")}), member.url)

    def kill(self):
        for member in self.members:
            member.kill()

    def replace(self):
        """Starts over, empty and with another cluster id."""
        self.token = uuid.uuid4().hex
        self.wipe()

    def wipe(self):
        """Starts over, empty but with the same cluster id."""
        self.kill()
        for member in self.members:
            shutil.rmtree(member.data)
        self.start()

    def leader(self):
        def find():
            for member in self.members:
                status = member.process and member.call("maintenance/status", {})
                if status and status.get("leader") == status["header"]["member_id"]:
                    return member
        return wait_until(find, "etcd to have a leader")

    def kill_leader(self):
        """Returns that member, without waiting for its successor."""
        leader = self.leader()
        leader.kill()
        return leader

    def call(self, path, body):
        """Such as call("kv/put", {...}), on any member that answers."""
        answers = lambda: (member.call(path, body) for member in self.members)  # noqa: E731
        return wait_until(lambda: next(filter(None, answers()), None), f"etcd to answer {path}")

    def revision(self):
        return int(self.call("kv/range", {"key": _encode("/")})["header"]["revision"])

    def entries(self, prefix):
        """{key: the gateway's entry, with its value as bytes}"""
        return {base64.b64decode(entry["key"]).decode():
                {**entry, "value": base64.b64decode(entry.get("value", ""))}
                for entry in self.call("kv/range", _prefix_range(prefix)).get("kvs", [])}

    def put(self, key, value):
        self.call("kv/put", {"key": _encode(key), "value": _encode(value)})

    def delete(self, prefix):
        self.call("kv/deleterange", _prefix_range(prefix))
