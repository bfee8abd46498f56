"""Runs seeds one after another, goes on past failures, and prints totals."""
import argparse
import collections
import gc
import itertools
import sys
import time

from .plan import CHOICES
from .trial import METRICS, Trial

# Each of these must have happened in a run of this many seeds.
MANY_SEEDS = 200
INGREDIENTS = ["whole, coded", "multipart", "heads", "not modified", "unsatisfiable", "refused",
               "redirected", "left", "cut", "failed", "digests", "visits by http1", "visits by tls",
               "visits by h2", *METRICS]


def choice(text):
    name, _, value = text.partition("=")
    if name not in CHOICES or value not in CHOICES[name][1]:
        known = CHOICES[name][1] if name in CHOICES else CHOICES
        raise argparse.ArgumentTypeError(f"{text} is not among {', '.join(known)}")
    return name, value


def parse_arguments():
    parser = argparse.ArgumentParser(prog="trials", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="start no seed after this long")
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--seed", type=int, action="append", help="run only these")
    parser.add_argument("--repeat", type=int, default=1, help="run each --seed so many times")
    parser.add_argument("--set", type=choice, action="append", default=[], metavar="NAME=VALUE",
                        help="fix a habit or a setting; plan.py lists them")
    parser.add_argument("--plain", action="store_true", help="have no habit but those of --set")
    return parser.parse_args()


def main():
    arguments = parse_arguments()
    start = time.monotonic()
    seeds = arguments.seed * arguments.repeat if arguments.seed else itertools.takewhile(
        lambda _: time.monotonic() - start < arguments.seconds, itertools.count(arguments.first))
    totals, failed, ran = collections.Counter(), [], 0
    for seed in seeds:
        trial = Trial(seed, dict(arguments.set), arguments.plain)
        if trial.run():
            print(f"seed {seed}: holds", flush=True)
        else:
            failed.append(seed)
            print(trial.report(), end="\n\n", flush=True)
        ran += 1
        totals += trial.record.counts
        del trial
        gc.collect()  # Versions refer to their file, and hold many megabytes.

    for what, count in sorted(totals.items()):
        print(f"{count:16,} {what}")
    missing = [what for what in INGREDIENTS if ran >= MANY_SEEDS and not totals[what]]
    if missing:
        print("never happened:", ", ".join(missing))
    print(f"{ran - len(failed)} of {ran} seeds hold, in {time.monotonic() - start:.0f} s")
    if failed:
        print("failed:", *failed)
    return bool(failed or missing or not ran)


sys.exit(main())
