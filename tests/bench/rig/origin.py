"""An origin that is fast enough to feed misses."""
from harness import MIB, Client, Seeded

from .nginx import nginx_command
from .process import ON_LOAD_CORE, Daemon


class FileOrigin(Daemon):
    """nginx on the load generator's core. /SIZE/ANYTHING is a cacheable object of that size."""

    pinning = ON_LOAD_CORE

    def __init__(self):
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}"
        self._own_requests = 0

    def command(self):
        return nginx_command(self, f"""
            default_type application/octet-stream;
            server {{
                listen 127.0.0.1:{self.port} backlog=4096; root {self.folder};
                location = /status {{ stub_status; }}
                location ~ ^/(\\d+)/ {{
                    try_files /$1.bin =404;
                    add_header Cache-Control max-age=86400;
                }}
            }}""")

    def offer(self, size):
        """Makes objects of that size exist; returns the start of their paths."""
        file = self.folder / f"{size}.bin"
        if not file.exists():
            with open(file, "wb") as output:
                output.write(Seeded(size)[:MIB])
                output.truncate(size)
        return f"/{size}/"

    def requests(self):
        """How many it has had from caches."""
        with Client(self.address()) as client:
            counters = client.get("/status").text.splitlines()[2]
        self._own_requests += 1
        return int(counters.split()[2]) - self._own_requests
