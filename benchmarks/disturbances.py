"""What pests, wind and deer cost: one stand of New England with ash, hemlock and beech, for 90 years.

Each ratio is of processor seconds, and is the median of rounds in which the runs take turns.
"""

import argparse
import time
import warnings

import numpy as np

import jfm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--members", type=int, default=8192)
parser.add_argument("--rounds", type=int, default=5)
args = parser.parse_args()
warnings.simplefilter("ignore", jfm.JfmWarning)

example = jfm.examples("new-england")
trees = example.last_visit()[["plot", "species", "dbh_cm", "trees_per_ha"]].assign(year=2020)
plots = example.plots[["temperature_c", "precipitation_mm", "min_dbh_cm"]].reset_index()
plots = plots.assign(latitude=41.7, longitude=-71.6)
hosts = trees["species"].map(jfm.io.species_table()["genus"]).isin(["Fraxinus", "Tsuga", "Fagus"])
RUNS = {
    "no pests": (trees, {"pest": "none"}),
    "no hosts": (trees[~hosts], {}),
    "one pest": (trees, {"pest": "ash-borer"}),
    "three pests": (trees, {}),
    "wind and deer": (trees, {"pest": "none", "wind": 100, "browse": 4}),
}


def timed(trees, settings, common):
    start = time.process_time()
    jfm.project(trees, plots, members=args.members, keep_state=False, **common, **settings)
    return time.process_time() - start


for title, common in {
    "Basal area": {"metrics": "basal_area"},
    "The usual metrics, with fire": {"fire": "guyette"},
}.items():
    seconds = np.array([[timed(*run, common) for run in RUNS.values()] for _ in range(args.rounds + 1)])[1:]
    print(f"{title}: {np.median(seconds[:, 0]):.2f} s without pests")
    for name, ratio in list(zip(RUNS, np.median(seconds / seconds[:, :1], 0), strict=True))[1:]:
        print(f"  {name}: {ratio:.2f} times")
