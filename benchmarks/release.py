"""This checkout against an earlier release, by the functions and commands that both have.

Each version has a process of its own, which runs every case once to compile it. The two then take turns. A
ratio is the median over the turns. Commands are timed whole, in a new process each. It needs the git history.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _measure import checkout

ROOT = Path(__file__).resolve().parents[1]
SET_UP = """
import sys, warnings, jfm
warnings.simplefilter("ignore")
stand, stands, plots = jfm.examples("oak-hickory"), jfm.simulate_plots(200), jfm.simulate_plots(60)
for line in sys.stdin:
    eval(line)
    print(flush=True)
"""
CALLS = {
    "32,768 members, basal area": (
        "jfm.project(stand, climate='rcp85', fire='guyette', members=32768, metrics='basal_area')"
    ),
    "200 stands, usual metrics": "jfm.project(stands, fire='guyette', harvest='partial:0.2', members=50)",
    "a plan": "jfm.optimize(stand, method='robust', climate='rcp45', fire='100', years=50)",
    "a fit": "jfm.fit(plots, prior='default')",
}
COMMAND = ["-m", "jfm", "project", "example:oak-hickory", "--out", "out"]


def environment(source, cache):
    return os.environ | {
        "PYTHONPATH": str(source),
        "XDG_CACHE_HOME": str(cache),
        "JAX_COMPILATION_CACHE_DIR": str(Path(cache) / "compiled"),
    }


def call(process, code):
    print(code, file=process.stdin, flush=True)
    if not process.stdout.readline():
        sys.exit(f"{code} failed.")


def command(source, cache):
    with tempfile.TemporaryDirectory() as folder:
        variables = environment(source, cache or folder)
        subprocess.run([sys.executable, *COMMAND], cwd=folder, env=variables, check=True, capture_output=True)


def compare(name, function, pair):
    def seconds(arguments):
        start = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - start

    if args.only and args.only not in name:
        return
    # Each goes first in every other turn.
    orders = [(-1) ** turn for turn in range(args.turns + 1)]
    times = np.array([[seconds(each) for each in pair[::order]][::order] for order in orders])[1:]
    low, ratio, high = np.quantile(times[:, 1] / times[:, 0], [0, 0.5, 1])
    print(f"{name:34}{np.median(times[:, 0]):10.1f}{ratio:18.2f}×{low:9.2f} to {high:.2f}", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("release", nargs="?", default="be2b2ef", help="a commit; by default that of 0.2.0")
parser.add_argument("--turns", type=int, default=6)
parser.add_argument("--only", help="run only the cases whose names contain this")
args = parser.parse_args()

with tempfile.TemporaryDirectory() as scratch:
    old = checkout(args.release, Path(scratch))
    versions = [(old, Path(scratch) / "old cache"), (ROOT, Path(scratch) / "new cache")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": scratch}
    workers = [
        subprocess.Popen([sys.executable, "-c", SET_UP], env=environment(*x), **pipes) for x in versions
    ]
    print(f"{'':34}release, s   this checkout over it     range")
    for name, code in CALLS.items():
        compare(name, call, [(worker, code) for worker in workers])
    for worker in workers:
        worker.communicate()
    compare("jfm project, the first time", command, [(source, None) for source, _ in versions])
    compare("jfm project, repeated", command, versions)
