"""Refit forests outside the eastern United States with `prior="default"`, and score the sites left out.

Each forest's sites are dealt into two halves, and each half predicts the other. The constant increment is
`validate`'s, which knows the mean change of the other plots of the tested half, or the fitted half's if
that does better. The median's fair rival is the median yearly change of the other tested plots.
A last fit to all plots gives the time, the memory and the century's forecast.
"""

import resource
import time
import warnings

import numpy as np
import pandas as pd
from _setup import arguments

import jfm
from jfm.forest.places import places_of
from jfm.inference.validation.scores import constant_increment, summarised

args = arguments(__doc__, forests="Those to run, with commas between.", seed="Another deal of the sites.")
warnings.simplefilter("ignore", jfm.JfmWarning)
OPTIONS = {"approximate": True, "draws": 16} if args.quick else {}


def left_out(inventory):
    sites, names = pd.factorize(places_of(inventory.plots)["site"], sort=True)
    half = np.random.default_rng(int(args.seed or 0)).permutation(len(names))[sites] % 2
    for at in (0,) if args.quick else (0, 1):
        fitted, tested = (inventory.select(inventory.plots.index[x]) for x in (half != at, half == at))
        model = jfm.fit(fitted, prior="default", **OPTIONS)
        rows = jfm.validate(tested, model=model, members=16 if args.quick else 256).plots
        rows["years"] = rows["year_end"] - rows["year_start"]
        yield rows.assign(of_tested=constant_increment(rows), of_fitted=model.info["plots_held"]["trend"])


def scores(rows):
    errors = {
        name: (rows["start"] + pace * rows["years"] - rows["observed"]).abs()
        for name, pace in (("none", 0), ("tested", rows["of_tested"]), ("fitted", rows["of_fitted"]))
    }
    gain = min(errors.values(), key=np.mean) - (rows["predicted"] - rows["observed"]).abs()
    change, plots = rows["observed"] - rows["start"], rows["plot"]
    usual = plots.map({x: (change / rows["years"])[plots != x].median() for x in plots.unique()})
    by_plot = gain.groupby(rows["plot"]).sum()
    return {x: summarised(rows)[x] for x in ("intervals", "mae", "bias_pct", "coverage_pct")} | {
        "no_change": errors["none"].mean(),
        "constant_increment": min(errors["tested"].mean(), errors["fitted"].mean()),
        "rmse": summarised(rows)["rmse"],
        "rmse_of_best_rival": min(np.sqrt(np.mean(x**2)) for x in errors.values()),
        "mae_of_median": (rows["q50"] - rows["observed"]).abs().mean(),
        "median_increment": (usual * rows["years"] - change).abs().mean(),
        "gain_se": by_plot.sem() * len(by_plot) / len(rows),
    }


def whole(inventory):
    started = time.perf_counter()
    model = jfm.fit(inventory, prior="default")
    seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    area = jfm.project(inventory, model=model, years=100, members=32, metrics="basal_area").table()["mean"]
    held = model.info["plots_held"]["mean"]
    return {"seconds": seconds, "peak_gb": peak, "held": held, "now": area.iloc[0], "century": area.iloc[-1]}


table = {}
for name in (args.forests or ("catalonia" if args.quick else "catalonia,quebec,queensland")).split(","):
    inventory = jfm.read_inventory(args.data / "world" / name)
    inventory = inventory.select(inventory.plots.index[::6]) if args.quick else inventory
    table[name] = scores(pd.concat(left_out(inventory), ignore_index=True).query("scored"))
    table[name] |= {} if args.quick else whole(inventory)
    print(name, {key: round(float(x), 3) for key, x in table[name].items()}, flush=True)
pd.DataFrame(table).T.round(3).to_csv(args.out / "scores.csv", index_label="forest")
