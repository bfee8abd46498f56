"""A node with two zones and an admin listener."""
import json

from .certificates import certificate
from .client import Client

TOKENS = {
    "read": ("read", None), "purge": ("purge", None), "admin": ("admin", None),
    "shop-read": ("read", "shop"), "shop-purge": ("purge", "shop"), "shop-admin": ("admin", "shop"),
}


class Hosting:
    """Zones `shop` (shop.test) and `blog` (blog.test). Change `config`, then reload()."""

    def __init__(self, make_edge, origin):
        chain, key = certificate()
        self.edge = make_edge(start=False, listen_tls=None, store="32M")
        self.audit_path = self.edge.folder / "audit.log"
        self.config = {
            "audit_log": self.audit_path,
            "admin": {
                "listen": "127.0.0.1:0",
                "certificates": {"chain": chain, "key": key},
                "tokens": [{"name": name, "secret": self.secret(name), "role": role,
                            **({"zones": [zone]} if zone else {})}
                           for name, (role, zone) in TOKENS.items()],
            },
            "zones": {
                "shop": {"hosts": "shop.test", "origin": origin.url,
                         "cache_key": {"parameters": ["v"]}},
                "blog": {"hosts": "blog.test", "origin": origin.url},
            },
        }
        self.edge.write_config(self.config)
        self.edge.start()
        self.address = "127.0.0.1", int(self.edge.wait_for_log(r"admin API on \S+:(\d+)")[1])

    @staticmethod
    def secret(name):
        return f"{name}-0123456789abcdef"

    def call(self, token, method, target, body=None, headers=None):
        """One call on the admin listener, with the token of that name."""
        headers = headers or (token and {"Authorization": f"Bearer {self.secret(token)}"})
        with Client(self.address, "tls") as client:
            return client.request(method, target, headers,
                                  json.dumps(body) if isinstance(body, dict) else body)

    def get(self, zone, target):
        return self.edge.get(target, host=f"{zone}.test")

    def reload(self):
        self.edge.write_config(self.config)
        assert self.edge.control("POST", "/v1/reload").status == 200

    def audit(self):
        return [json.loads(line) for line in self.audit_path.read_text().splitlines()]
