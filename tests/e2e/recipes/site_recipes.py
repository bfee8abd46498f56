"""Starts the recipe of a content management system, whose pages use the same addresses."""
import yaml
from recipe import blocks, recipe

from harness import certificate

NODE = "10.0.0.2"  # only ever sent as a Host


class Site:
    """The application is at `origin_url`, and purges from 127.0.0.1."""

    def __init__(self, make_edge, name, origin_url):
        (zone,) = yaml.safe_load(blocks(name)[0])["zones"].values()
        self.host = zone["hosts"] if isinstance(zone["hosts"], str) else zone["hosts"][0]
        identity = certificate(self.host)
        self.edge = make_edge(config=recipe(name, {
            "http://10.0.0.10:8080": origin_url, "10.0.0.10": "127.0.0.1",
            zone["certificates"]["chain"]: identity.cert,
            zone["certificates"]["key"]: identity.key}))

    def request(self, method, target, headers=None, body=None):
        """As a browser sends it."""
        return self.edge.request(method, target, {"Host": self.host, **(headers or {})}, body,
                                 protocol="h2", server_name=self.host)

    def get(self, target, cookie=None, **headers):
        return self.request("GET", target, {"Cookie": cookie, **headers})

    def purge(self, method, target, headers):
        """As the application sends it, without TLS."""
        return self.edge.request(method, target, {"Host": self.host, **headers}).status
