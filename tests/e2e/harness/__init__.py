"""What scenarios are made of: `from harness import ...`. Each module documents its part."""
from .certificates import Certificate, authority, certificate
from .client import PROTOCOLS, Client, RawClient, Response
from .edge import BINARY, Edge, ringside
from .host import PATIENCE_S, ROOT, concurrently, free_port, tool, unavailable, wait_until
from .origin import Gate, Origin
from .seeded import GIB, KIB, MIB, Seeded
from .wire import Cut, Headers

__all__ = [
    "BINARY", "GIB", "KIB", "MIB", "PATIENCE_S", "PROTOCOLS", "ROOT", "Certificate", "Client",
    "Cut", "Edge", "Gate", "Headers", "Origin", "RawClient", "Response", "Seeded", "authority",
    "certificate", "concurrently", "free_port", "ringside", "tool", "unavailable", "wait_until",
]
