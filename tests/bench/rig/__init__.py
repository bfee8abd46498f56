"""What benchmarks are made of. They may use the end-to-end harness too."""
from .load import Workload, fetch_each
from .origin import FileOrigin
from .race import race
from .report import Settings, print_table, progress
from .servers import SERVERS, Ringside

__all__ = ["SERVERS", "FileOrigin", "Ringside", "Settings", "Workload", "fetch_each",
           "print_table", "progress", "race"]
