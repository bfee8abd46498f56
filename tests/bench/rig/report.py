"""What a benchmark is told, and how it answers."""
import sys
from typing import NamedTuple


class Settings(NamedTuple):
    smoke: bool
    seconds: int
    rounds: int
    servers: list
    rows: list
    plot: str | None
    seed: int
    speedup: float

    def scale(self, full, smoke):
        return smoke if self.smoke else full

    def select(self, rows):
        """The values of a dict of named rows that the command line asked for."""
        if unknown := set(self.rows) - set(rows):
            raise ValueError(f"no row is named {unknown.pop()}; there are {', '.join(rows)}")
        return [row for name, row in rows.items() if name in self.rows or not self.rows]


def progress(text):
    print(f"bench: {text}", file=sys.stderr, flush=True)


def print_table(title, columns, rows):
    print(f"\n### {title}\n")
    for cells in columns, ["---"] + ["---:"] * (len(columns) - 1), *rows:
        print("|", " | ".join(map(str, cells)), "|")
