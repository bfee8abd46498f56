"""What benchmarks are made of. They may use the end-to-end harness too."""
from .load import Workload, fetch_each
from .origin import FileOrigin
from .race import lead, median, race, take_turns, time_run
from .report import Settings, print_table, progress
from .servers import SERVERS, Ringside
from .workloads import standard_workloads

__all__ = ["SERVERS", "FileOrigin", "Ringside", "Settings", "Workload", "fetch_each", "lead",
           "median", "print_table", "progress", "race", "standard_workloads", "take_turns",
           "time_run"]
