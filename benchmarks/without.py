"""What each aid to speed gains: the time without it, over the time with all of them.

The aids are XLA's options in `jfm/models/fusion.py`, the commands' second process, and the thread that
compiles a plan's gradient. Each run is a new process. The variants take turns, and the best turn counts.
"""

import argparse
import json
import tempfile

import numpy as np
from _measure import measure

from jfm.models.fusion import compiler_options

FORECAST = """
import time, jfm
from jfm.models import fusion
fusion._CPU_OPTIONS.pop({option!r}, None)
def timed(clock):
    start = clock()
    jfm.project(jfm.examples("new-england"), climate="rcp85", fire="guyette", members=8192, keep_state=False)
    return clock() - start
print([timed(time.perf_counter), min(timed(time.process_time) for _ in range(4))])
"""
COMMAND = "{change}\nfrom jfm.cli.main import main\nmain()"
NO_FORK = """
from jfm.cli.background import Job, ThreadPoolExecutor
Job._fork = lambda job, _: setattr(job, "_pool", ThreadPoolExecutor(1))
"""
NO_THREAD = "from jfm.projection.engine import traces; traces.cores = lambda: 1"
PLAN = ["optimize", "example:oak-hickory", "--method=robust", "--climate=rcp45", "--fire=100", "--years=50"]
# What is left out, the command, and whether it finds its code compiled.
CASES = {
    "the second process, in a repeated project": (NO_FORK, ["project", "example:oak-hickory"], True),
    "the second process, in the first demo": (NO_FORK, ["demo"], False),
    "the compiling thread, in a first plan": (NO_THREAD, PLAN, False),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--turns", type=int, default=3)
parser.add_argument("--only", choices=["options", "commands"])
args = parser.parse_args()


def command(change, words, cache):
    with tempfile.TemporaryDirectory() as out:
        return measure("-c", COMMAND.format(change=change), *words, "--out", out, cache=cache).seconds


if args.only != "commands":
    options = [None, *compiler_options()]
    turns = [
        [json.loads(measure("-c", FORECAST.format(option=x)).output) for x in options]
        for _ in range(args.turns)
    ]
    best = np.min(turns, 0)
    print(f"{'Without':48}first forecast   again")
    for option, (first, again) in zip(options[1:], best[1:] / best[0], strict=True):
        print(f"{option:48}{first:13.2f}×{again:7.2f}×", flush=True)
for name, (change, words, warm) in CASES.items() if args.only != "options" else ():
    with tempfile.TemporaryDirectory() as folder:
        turns = [[command(x, words, warm and folder) for x in ("", change)] for _ in range(args.turns + warm)]
    usual, without = np.min(turns, 0)
    print(f"Without {name}: {without / usual:.2f}×", flush=True)
