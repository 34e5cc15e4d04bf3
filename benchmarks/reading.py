"""Is reading linear? Time and peak memory of an inventory, and of ten copies of it in one file.

    python benchmarks/reading.py [--data DIR] [--quick]

Each size is read and paired in a process of its own, so that the peaks of memory are its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

from jfm.errors import JfmWarning
from jfm.io import pair_visits, read_inventory

COPIES = 10


def measure(folder):
    warnings.simplefilter("ignore", JfmWarning)
    start = time.perf_counter()
    inventory = read_inventory(folder)
    read = time.perf_counter()
    pair_visits(inventory)
    paired = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "rows": len(inventory.trees),
        "read_s": read - start,
        "pair_s": paired - read,
        "peak_gb": peak / 1e9,
    }


def write_copies(tables, copies, folder):
    folder.mkdir()
    for name, table in tables.items():
        for copy in range(copies):
            renamed = table.assign(plot=table["plot"] + f"-{copy}")
            renamed.to_csv(folder / f"{name}.csv", mode="a", header=copy == 0, index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--quick", action="store_true", help="a few plots, to see that it runs")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return print(json.dumps(measure(arguments.measure)))
    source = arguments.data / "inventory" / "minnesota"
    if not source.is_dir():
        return print(f"Skipped: the Minnesota inventory is not in {source}.")

    trees = pd.read_csv(source / "trees.csv.gz", dtype=str, nrows=5000 if arguments.quick else None)
    plots = pd.read_csv(source / "plots.csv", dtype=str)
    tables = {"trees": trees, "plots": plots[plots["plot"].isin(trees["plot"])]}
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        for copies in (1, COPIES):
            folder = Path(scratch) / str(copies)
            write_copies(tables, copies, folder)
            output = subprocess.check_output([sys.executable, __file__, "--measure", folder])
            results[copies] = json.loads(output)
    table = pd.DataFrame.from_dict(results, orient="index").rename_axis("copies")
    print(table.round(2).to_string())
    ratio = table.loc[COPIES] / table.loc[1]
    print(f"Time, {COPIES} copies over one: reading {ratio['read_s']:.1f}, pairing {ratio['pair_s']:.1f}")


if __name__ == "__main__":
    main()
