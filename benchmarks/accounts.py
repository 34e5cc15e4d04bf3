"""What the accounts cost: a whole run with more metrics, over the same run with basal area alone.

Four example stands, 90 years of RCP8.5 with fire and a cut every ten years. The runs take turns, on one
core where the system allows: on more, the time that threads spend waiting would flatter the ratios.
"""

import argparse
import os
import time
import warnings

import numpy as np

import jfm
from jfm.projection.engine import ensemble
from jfm.projection.experiment import Settings, prepare

RUNS = {
    "basal area": {"metrics": "basal_area"},
    "every usual metric": {},
    "the same, with prices by species": {"economics": jfm.Economics(prices="missouri-2016")},
    "all metrics": {"metrics": "all"},
}


def seconds(experiment):
    """Of the processor, so that other work on the machine counts for little."""
    start = time.process_time()
    ensemble.run(experiment, keep_state=False)
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two short runs, to show that it works")
    quick = parser.parse_args().quick
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", jfm.JfmWarning)
    scenario = {"climate": "rcp85", "fire": "guyette", "harvest": "partial:0.2", "members": 1024}
    names = list(RUNS)[: 2 if quick else None]
    runs = [prepare(jfm.examples(), None, Settings.of(scenario | RUNS[name])) for name in names]
    times = np.array([[seconds(run) for run in runs] for _ in range(4 if quick else 26)])[1:]
    for name, own in zip(names, times.T, strict=True):
        low, ratio, high = np.quantile(own / times[:, 0], [0.25, 0.5, 0.75])
        print(f"{name:35}{np.median(own):7.2f} s{ratio:7.2f}×, quartiles {low:.2f} and {high:.2f}")
