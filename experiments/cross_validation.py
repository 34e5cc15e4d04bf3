"""Choose the default model's terms and pooling by five-fold cross-validation over plots.

Each candidate is fitted by the normal approximation, with species effects estimated anew in every fold.
To save time the fits take a third of the Minnesota plots; Minnesota is scored on 300 of the others.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from _plots import real_plots
from _setup import arguments

import jfm

EQUATIONS = ("growth", "mortality", "recruitment", "ingrowth")


def without(spec, *words):
    kept = {name: [t for t in getattr(spec, name) if not any(w in t for w in words)] for name in EQUATIONS}
    return replace(spec, **kept)


def pairs_of(inventory):
    """Each live tree beside its next record, and each plot's basal area at both visits."""
    trees = inventory.trees.assign(visit=inventory.trees.groupby("plot")["year"].rank(method="dense"))
    trees["area"] = (
        (trees["status"] == "live") * np.pi * (trees["dbh_cm"].fillna(0) / 200) ** 2 * trees["trees_per_ha"]
    )
    plots = trees.groupby(["plot", "visit"]).agg(year_start=("year", "first"), start=("area", "sum"))
    later = plots.groupby("plot").shift(-1)
    plots = plots.assign(years=later["year_start"] - plots["year_start"], end=later["start"]).dropna()
    after = trees.assign(visit=trees["visit"] - 1)[["plot", "tree", "visit", "dbh_cm", "status", "area"]]
    pairs = trees[trees["status"] == "live"].merge(
        after, "left", ["plot", "tree", "visit"], suffixes=("", "_end")
    )
    return pairs.join(plots, ["plot", "visit"], "inner"), plots


def baselines(train, test):
    """A constant yearly increment; and each tree's growth and death regressed on size and basal area."""
    (pairs, plots), (new_pairs, new_plots) = pairs_of(train), pairs_of(test)
    pairs = pairs[pairs["status_end"].isin(["live", "dead"])]
    plots = plots[plots.index.isin(pairs.set_index(["plot", "visit"]).index)]

    def terms(rows):
        return np.column_stack([np.ones(len(rows)), rows["dbh_cm"], rows["dbh_cm"] ** 2, rows["start"]])

    alive = pairs[pairs["status_end"] == "live"]
    growth = np.linalg.lstsq(terms(alive), (alive["dbh_cm_end"] - alive["dbh_cm"]) / alive["years"])[0]
    death = np.linalg.lstsq(terms(pairs), (pairs["status_end"] == "dead") / pairs["years"])[0]
    arrivals = (plots["end"].sum() - alive["area_end"].sum()) / plots["years"].sum()
    x, years = terms(new_pairs), new_pairs["years"]
    kept = (
        new_pairs["area"]
        * (1 + x @ growth * years / new_pairs["dbh_cm"]) ** 2
        * (1 - x @ death * years).clip(0, 1)
    )
    survivors = (
        kept.groupby([new_pairs["plot"], new_pairs["visit"]]).sum().reindex(new_plots.index, fill_value=0)
    )
    increment = (plots["end"] - plots["start"]).sum() / plots["years"].sum()
    return {
        "constant increment": new_plots.assign(predicted=new_plots["start"] + increment * new_plots["years"]),
        "plain regression": new_plots.assign(predicted=survivors + arrivals * new_plots["years"]),
    }


def score(rows):
    error = rows["predicted"] - rows["observed"]
    inside = rows["observed"].between(rows["q05"], rows["q95"]).where(rows["q05"].notna())
    bias = 100 * error.mean() / rows["observed"].mean()
    return pd.Series(
        {
            "n": len(rows),
            "mae": error.abs().mean(),
            "rmse": np.sqrt((error**2).mean()),
            "bias_pct": bias,
            "coverage_pct": 100 * inside.mean(),
        }
    )


args = arguments(__doc__)
warnings.simplefilter("ignore", jfm.JfmWarning)
inventory, ids = real_plots(args.data)
default = jfm.load_spec()
candidates = {
    "default": (default, True),
    "no climate": (jfm.load_spec("no-climate"), True),
    "no species effects": (without(default, "species_"), True),
    "regions pooled completely": (without(default, "north", "south"), True),
    "without Minnesota": (default, False),
    "S4 to S7 in full": (jfm.load_spec("full"), True),
    "Table 2-2's terms": (jfm.load_spec("table-2-2"), True),
}
if args.quick:
    candidates, ids["minnesota"] = {"default": (default, True)}, ids["minnesota"][:60]
folds, results = 5, []
order = {name: list(np.random.default_rng(0).permutation(plots)) for name, plots in ids.items()}
for name, (spec, with_minnesota) in candidates.items():
    for fold in range(1 if args.quick else folds):
        tests = {region: order[region][fold::folds] for region in ("east", "rhode island")}
        trains = {region: sorted(set(ids[region]) - set(test)) for region, test in tests.items()}
        trains["minnesota"], tests["minnesota"] = (
            order["minnesota"][::3],
            order["minnesota"][1::3][fold::folds][:60],
        )
        used = [
            plot
            for region, plots in trains.items()
            if with_minnesota or region != "minnesota"
            for plot in plots
        ]
        model = jfm.fit(inventory.select(used), spec=spec, approximate=True, draws=100)
        held_out = inventory.select([plot for plots in tests.values() for plot in plots])
        rows = jfm.validate(held_out, model=model, members=256).plots.query("scored")
        results.append(rows.assign(method=name))
        if name == "default":
            known = rows[["plot", "year_start", "observed"]]
            results.append(known.assign(predicted=rows["start"], method="no change"))
            for region in tests:
                for method, table in baselines(
                    inventory.select(trains[region]), inventory.select(tests[region])
                ).items():
                    table = table.reset_index()[["plot", "year_start", "predicted"]]
                    results.append(known.merge(table).assign(method=method))
    every = pd.concat(results)
    by_region = {
        region: every[every["plot"].isin(plots)].groupby("method", sort=False)
        for region, plots in ids.items()
    }
    scores = pd.concat({region: rows.apply(score) for region, rows in by_region.items()}, names=["region"])
    scores.round(3).to_csv(args.out / "scores.csv")
print(scores.round(2).to_string())
