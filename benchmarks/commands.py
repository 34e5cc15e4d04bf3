"""Whole commands against their targets, with imports, compilation and the report included."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from _measure import measure

import jfm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a hundredth of the members")
parser.add_argument("names", nargs="*", help="run only the cases that contain one of these words")
parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
args = parser.parse_args()


def members(count):
    return ["--members", count // 100 if args.quick else count]


with tempfile.TemporaryDirectory() as scratch:
    folder, stand = Path(scratch), jfm.examples("oak-hickory")
    for count in (1, 10):
        (folder / str(count)).mkdir()
        for name, table in (
            ("trees", stand.trees[["species", "dbh_cm", "trees_per_ha"]]),
            ("plots", stand.plots),
        ):
            copies = pd.concat([table.assign(plot=f"copy{n}") for n in range(count)])
            copies.dropna(axis=1).to_csv(folder / str(count) / f"{name}.csv", index=False)
    out, area = ["--out", folder / "out"], ["--metric", "basal_area"]
    rcps = [*(f"--climate=rcp{x}" for x in (26, 45, 60, 85)), "--fire=guyette", *out]
    one, ten = (["project", folder / count, *rcps] for count in ("1", "10"))
    # The command, whether it starts with compiled code, and its target.
    cases = {
        "help": (["--help"], True, "0.3 s"),
        "one stand, first time": (["project", folder / "1", *out], False, ""),
        "one stand, repeated": (["project", folder / "1", *out], True, "5 s"),
        "100,000 × 4 RCPs, basal area": ([*one, *area, *members(100_000)], False, "20 s, 2 GB"),
        "100,000 × 4 RCPs, every metric": ([*one, "--metric=all", *members(100_000)], False, "60 s, 2 GB"),
        "ten times the members": ([*one, *area, *members(1_000_000)], False, "11 ×, 4 GB"),
        "ten times the stands": ([*ten, *area, *members(100_000)], False, "11 ×, 4 GB"),
        "harvest grid, 88 × 1,000": (
            [*one, "--harvest=paper", "--metric=all", *members(1000)],
            False,
            "60 s, 2 GB",
        ),
        "demo": (["demo", *out], False, "30 s"),
    }
    for name, target in (("east", "120 s"), ("minnesota", "900 s")):
        if (plots := args.data / "inventory" / name).is_dir() and not args.quick:
            cases[f"fit {name}"] = (["fit", plots, "--out", folder / "model.nc"], False, target)
    print(f"{'':32}{'seconds':>8}{'peak GB':>9}  target")
    for name, (command, warm, target) in cases.items():
        if not args.names or any(word in name for word in args.names):
            for _ in range(1 + warm):
                measured = measure("-m", "jfm", *command, cache=folder / "cache" if warm else None)
            print(f"{name:32}{measured.seconds:8.2f}{measured.gigabytes:9.2f}  {target}", flush=True)
            if name.startswith("fit"):
                print(f"  {jfm.load_model(folder / 'model.nc').info['diagnostics']}")
