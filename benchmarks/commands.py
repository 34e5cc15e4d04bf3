"""Whole commands against their targets, with imports, compilation and the report included.

All start cold but the repeated one. Those of under a minute run five times, and give their median and range.
Memory is that of the largest process.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _measure import measure

import jfm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a hundredth of the members and stands")
parser.add_argument("names", nargs="*", help="run only the cases that contain one of these words")
parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
args = parser.parse_args()


def write_copies(folder, count):
    """Copies of an example stand, each with 20 of its rows."""
    stand, names = jfm.examples("oak-hickory"), np.array([f"copy{n}" for n in range(count)])
    rows = np.random.default_rng(0).integers(len(stand.trees), size=20 * count)
    trees = stand.trees[["species", "dbh_cm"]].iloc[rows].assign(plot=names.repeat(20), trees_per_ha=15)
    folder.mkdir()
    trees.to_csv(folder / "trees.csv", index=False)
    pd.DataFrame({"plot": names, **stand.plots.dropna(axis=1).iloc[0]}).to_csv(
        folder / "plots.csv", index=False
    )


def run(command, cache):
    with tempfile.TemporaryDirectory() as results:
        out = Path(results) / ("model.nc" if command[0] == "fit" else "out")
        return measure("-m", "jfm", *command, "--out", out, cache=cache)


with tempfile.TemporaryDirectory() as scratch:
    folder, share, real = Path(scratch), 100 if args.quick else 1, args.data / "inventory"
    write_copies(folder / "many", 100_000 // share)
    one = ["project", "example:oak-hickory"]
    # The command, whether it starts with compiled code, and its target.
    cases = {
        "one stand, first time": (one, False, ""),
        "one stand, repeated": (one, True, "1.5 × the imports"),
        "demo": (["demo"], False, "30 s"),
        "100,000 stands × 2 members": (
            ["project", folder / "many", "--members=2", "--format=parquet"],
            False,
            "4 GB",
        ),
    }
    if real.is_dir() and not args.quick:
        cases |= {
            "315,450 members, basal area": ([*one, "--members=315450", "--metric=basal_area"], False, ""),
            "6,309 stands × 50 members": (
                ["project", real / "followed", "--members=50"],
                False,
                "2.5 × the bare ensemble",
            ),
            "the same, without pests": (
                ["project", real / "followed", "--members=50", "--pest=none"],
                False,
                "2.5 × the bare ensemble",
            ),
            "validate minnesota": (["validate", real / "minnesota"], False, "30 s"),
            "fit east": (["fit", real / "east", "--prior=default"], False, ""),
        }
    print(f"{'':32}{'seconds':>8}{'range':>16}{'peak GB':>9}  target")
    if not args.names or any(word in "imports" for word in args.names):
        times = [measure("-c", "import jax, pandas, xarray").seconds for _ in range(5)]
        print(f"{'imports: JAX, pandas, xarray':32}{np.median(times):8.2f}")
    for name, (command, warm, target) in cases.items():
        if not args.names or any(word in name for word in args.names):
            cache = folder / "cache" if warm else None
            first = run(command, cache)
            runs = [first] * (not warm)
            while not runs or (len(runs) < 5 and first.seconds < 60 and not args.quick):
                runs.append(run(command, cache))
            least, usual, most = np.quantile([each.seconds for each in runs], [0, 0.5, 1])
            spread, peak = f"{least:.1f} to {most:.1f}", max(each.gigabytes for each in runs)
            print(f"{name:32}{usual:8.1f}{spread:>16}{peak:9.2f}  {target}", flush=True)
