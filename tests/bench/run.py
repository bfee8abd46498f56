"""Runs benchmarks and prints Markdown. Progress goes to standard error.

A benchmark is either bench_NAME.py, whose run(settings) prints its table, or NAME.c, a program
that does the same and takes --smoke.
"""
import argparse
import importlib
import os
import platform
import re
import resource
import subprocess
import sys
import traceback
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "e2e"))

from harness import ROOT  # noqa: E402
from rig import SERVERS, Settings  # noqa: E402

SCRIPTS = sorted(file.stem.removeprefix("bench_") for file in HERE.glob("bench_*.py"))
PROGRAMS = sorted(file.stem for file in HERE.glob("*.c"))


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME[:ROW,...]",
                        help="all by default: " + " ".join(SCRIPTS + PROGRAMS))
    parser.add_argument("--smoke", action="store_true", help="a tiny scale, to see that it runs")
    parser.add_argument("--seconds", type=int, default=2, help="of each timed run")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--servers", default=",".join(SERVERS), help="default: %(default)s")
    parser.add_argument("--plot", metavar="SVG", help="where `http` draws its first table")
    parser.add_argument("--seed", type=int, default=1, help="of the workloads of `spindle`")
    parser.add_argument("--speedup", type=float, default=8,
                        help="of time for the paced viewers of `spindle`; default: %(default)s")
    options = parser.parse_args()
    unknown = {name.partition(":")[0] for name in options.names} - {*SCRIPTS, *PROGRAMS}
    unknown |= set(options.servers.split(",")) - set(SERVERS)
    if unknown:
        parser.error(f"unknown: {', '.join(sorted(unknown))}; --help lists the choices")
    return options


def describe_machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (f"Measured on {model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
            f"Linux {platform.release()}.")


def run(name, options):
    name, _, rows = name.partition(":")
    if name in SCRIPTS:
        importlib.import_module(f"bench_{name}").run(Settings(
            smoke=options.smoke, seconds=1 if options.smoke else options.seconds,
            rounds=1 if options.smoke else options.rounds, servers=options.servers.split(","),
            rows=rows.split(",") if rows else [], plot=options.plot, seed=options.seed,
            speedup=options.speedup))
    else:
        subprocess.run([ROOT / "build/release/tests/bench" / name, *["--smoke"] * options.smoke],
                       cwd=ROOT, check=True)


def main():
    options = parse_arguments()
    sys.stdout.reconfigure(line_buffering=True)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print(describe_machine(), *["Smoke scale: the figures mean nothing."] * options.smoke)
    failed = []
    for name in options.names or SCRIPTS + PROGRAMS:
        print(f"\n<!-- make bench ARGS={name} -->")
        try:
            run(name, options)
        except Exception:
            traceback.print_exc()
            failed.append(name)
    return f"failed: {' '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
