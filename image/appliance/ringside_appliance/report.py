"""What this boot's set-up did, for the console and for later changes."""
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from .system import write

REPORT = Path("/run/ringside-setup.json")


@dataclass
class Report:
    problems: list[str] = field(default_factory=list)
    unused_disks: list[str] = field(default_factory=list)
    stores: list[dict[str, str]] = field(default_factory=list)

    @staticmethod
    def load() -> "Report":
        if not REPORT.exists():
            return Report(["set-up has not finished; see `journalctl -u ringside-setup`"])
        return Report(**json.loads(REPORT.read_text()))

    def save(self) -> None:
        write(REPORT, json.dumps(asdict(self)))
