"""One seed, from the first request to the edge's clean exit."""
import collections
import random
import traceback

from harness import Edge, concurrently, wait_until

from .files import USERS, draw_files
from .judge import Judge
from .plan import PLAIN, Plan
from .record import Record
from .server import Site
from .visitors import Visitor

# `copies` are the names under which files are asked for, so each act has cold ones and warm ones.
Act = collections.namedtuple("Act", "name copies faults changes", defaults=[None, False])
CALM = Act("calm", (0, 1))
HICCUPS = Act("passing faults", (1, 2), "passing")
EDITS = Act("changes", (2, 3), changes=True)
STORM = Act("faults and changes", (3, 4), "any", True)
RECOVERY = Act("recovery", (2, 3, 4))
CALM_AGAIN = Act("calm again", (0, 4, 5))

VISITORS = 5
STEPS = 8
# A trial in which less than this happened has shown nothing.
AT_LEAST = {"whole": 15, "part": 5, "hits": 1, "origin requests": 40, "origin faults": 1,
            "changes": 1, "recovered": 7}
METRICS = {"refills": "ringside_fill_refills_total", "joins": "ringside_fill_joins_total",
           "version changes noticed": "ringside_fill_version_changes_total",
           "laps of the store": "ringside_disk_laps"}


class Trial:
    """`overrides` replace choices of the plan. With `plain`, they are the only unusual ones."""

    def __init__(self, seed, overrides=None, plain=False):
        self.seed, self.overrides, self.plain = seed, overrides or {}, plain
        self.record = Record()
        self.plan = Plan.draw(self._random("plan"), {**(PLAIN if plain else {}), **self.overrides})
        self.files = draw_files(self._random("files"), self.plan)

    def _random(self, purpose):
        return random.Random(f"{self.seed}/{purpose}")

    def run(self):
        """Returns whether all invariants held."""
        try:
            with (Site(self._random("site"), self.plan, self.files, self.record) as site,
                  Edge(config=self.plan.config(site.origins), store=self.plan.store,
                       workers=self.plan.workers) as edge):
                edge.echoes_log = False
                self._play(site, edge.start())
        except Exception:
            self.record.fault("", traceback.format_exc())
        if not self.record.faults:
            for what, least in AT_LEAST.items():
                if self.record.counts[what] < least:
                    self.record.fault("", f"too little happened: {self.record.counts[what]} {what}")
        return not self.record.faults

    def _play(self, site, edge):
        judge = Judge(site)
        visitors = [Visitor(self._random(number), USERS[number % len(USERS)], judge)
                    for number in range(VISITORS)]
        for act in CALM, HICCUPS, EDITS, STORM, RECOVERY, CALM_AGAIN:
            site.act = act
            self.record.note("", f"---- {act.name}")
            if act is RECOVERY:
                self._recover(edge, Visitor(self._random("recovery"), "alice", judge, ["http1"]))
            else:
                concurrently(lambda number: visitors[number].browse(
                    edge.address(visitors[number].protocol), self.files, act.copies, STEPS,
                    act.changes), VISITORS)
            edge.wait_for_metric("ringside_fills", equals=0)
            if act.faults:
                wait_until(lambda: edge.get("/ready").status == 200, "the breaker to close")
            if self.record.faults:
                return
            if act is STORM and self.plan.restart != "never":
                self._count_metrics(edge)
                edge.restart()
        self._count_metrics(edge)

    def _count_metrics(self, edge):
        for what, name in METRICS.items():
            self.record.count(what, int(edge.metric(name)))

    def _recover(self, edge, visitor):
        """Every file can be had whole. Only the remains of an old version may cost one try."""
        address = edge.address(visitor.protocol)
        for file in self.files:
            for copy in RECOVERY.copies:
                headers = {"Accept-Encoding": "gzip"} if copy % 2 else {}
                visit = visitor.download(address, file, copy, headers)
                if visit.ending == "cut" and visitor.judge.is_outdated(visit):
                    visit = visitor.download(address, file, copy, headers)
                if (visit.status, visit.ending) != (200, "whole"):
                    self.record.fault(visit.path, f"#{visit.number}: it cannot be had whole")
            visitor.download(address, file, copy, {"Cache-Control": "no-cache"})
            self.record.count("recovered")

    def report(self):
        settings = "".join(f" --set {name}={value}" for name, value in self.overrides.items())
        return "\n".join([
            f"seed {self.seed}: {len(self.record.faults)} faults",
            f"replay: make trials ARGS='--seed {self.seed}{' --plain' * self.plain}{settings}'",
            f"habits: {' '.join(self.plan.unusual())}", *map(str, self.files),
            self.record.report()])
