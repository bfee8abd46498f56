"""The rows on which the caches are compared."""
from harness import KIB, MIB

from .load import Workload


def standard_workloads(settings):
    """By the names that the command line uses."""
    many = settings.scale(20_000, 200)
    return {
        "small": Workload("1 KiB hit", KIB),
        "small-tls": Workload("1 KiB hit, TLS 1.3", KIB, "tls"),
        "many": Workload(f"16 KiB hits over {many:,} objects", 16 * KIB, objects=many),
        "large": Workload("1 MiB hit", MIB, connections=16),
        "large-tls": Workload("1 MiB hit, TLS 1.3", MIB, "tls", connections=16),
        "miss": Workload("16 KiB misses, all stored", 16 * KIB, objects=0),
        "h2": Workload("1 KiB hit, HTTP/2", KIB, "h2", connections=16),
        "handshake": Workload("1 KiB hit, new TLS connection", KIB, "tls", connections=16,
                              reconnect=True),
    }
