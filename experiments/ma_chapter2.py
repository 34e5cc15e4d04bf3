"""Ma (2016), chapter 2, on the Central Hardwood states' plots: validation, the forecast with and without
fire, and the hierarchical partitioning of Table A4.
"""

import itertools
import math

import numpy as np
import pandas as pd
from _plots import CENTRAL_HARDWOOD_STATES
from _setup import arguments

import jfm

args = arguments(__doc__)
east = jfm.read_inventory(args.data / "inventory" / "east")
plots = east.select(east.plots.index[east.plots["state_fips"].astype(float).isin(CENTRAL_HARDWOOD_STATES)])
members, groups = 32 if args.quick else 1000, list(jfm.load_spec().groups)

# The default model has seen these plots: cross_validation.py gives the honest scores.
validation = jfm.validate(plots, members=min(members, 512))
metrics = ["basal_area", "species_diversity", "size_diversity", "volume", "standing_value"]
forecast = jfm.project(
    plots,
    climate=["rcp85"] if args.quick else ["rcp26", "rcp45", "rcp60", "rcp85"],
    fire=["none", "guyette"],
    metrics=metrics + [f"basal_area_{group}" for group in groups],
    members=members,
    by_stand=False,
)
table = (
    forecast.table().query("year in (0, 20, 90)").pivot_table("mean", ["fire", "climate", "year"], "metric")
)
shares = (
    table.filter(like="basal_area_").div(table["basal_area"], axis=0).rename(columns=lambda name: name[-2:])
)
table = table[metrics].join(100 * shares[groups])
table.to_csv(args.out / "forecast.csv")
print(
    f"{len(plots.plots)} plots, trees from 12.7 cm\n{validation}\n\nGroups are in % of basal area\n"
    f"{table.round(2).to_string()}"
)
jfm.write_report([validation, forecast], args.out / "report.html")


def partition(y, x):
    """Each predictor's independent contribution to R², in percent: its mean gain over all orders of entry."""
    count, correlation = x.shape[1], np.nan_to_num(np.corrcoef(x.T, y))
    subsets = [list(s) for size in range(count + 1) for s in itertools.combinations(range(count), size)]
    fit = {
        frozenset(s): correlation[-1, s] @ np.linalg.lstsq(correlation[np.ix_(s, s)], correlation[-1, s])[0]
        if s
        else 0
        for s in subsets
    }
    gains = [
        sum((fit[s | {k}] - fit[s]) / math.comb(count - 1, len(s)) for s in fit if k not in s) / count
        for k in range(count)
    ]
    return [*(100 * np.array(gains) / sum(gains)), 100 * sum(gains)]


def shannon(trees, by):
    shares = trees.groupby(["plot", by])["area"].sum() / trees.groupby("plot")["area"].sum()
    return (-shares * np.log(shares)).groupby("plot").sum()


# Partitioning needs more trees than these states have, so it takes all eastern plots. They have no slope,
# site class or saplings: recruitment is the ingrowth past 12.7 cm.
trees = east.trees.assign(group=np.array(groups)[jfm.load_spec().group_of(east.trees["species"])])
trees = trees.assign(
    area=np.pi * (trees["dbh_cm"] / 200) ** 2 * trees["trees_per_ha"], size=(trees["dbh_cm"] - 2) // 5
)
visits = trees.groupby("plot")["year"].agg(["min", "max"])
first, second = (trees[trees["year"] == trees["plot"].map(visits[end])] for end in visits)
stands = east.plots[["elevation_m", "temperature_c", "precipitation_mm"]].set_axis(["E", "T", "P"], axis=1)
stands = stands.assign(
    B=first.groupby("plot")["area"].sum(), Hs=shannon(first, "group"), Hd=shannon(first, "size")
)
years, rows = visits["max"] - visits["min"], {}
for group in groups:
    old, new = first[first["group"] == group], second[second["group"] == group]
    pairs = (
        old.merge(new, on=["plot", "tree"], suffixes=("", "_end"))
        .join(stands, "plot")
        .assign(D=lambda t: t["dbh_cm"])
    )
    span, arrived = (
        pairs["plot"].map(years),
        new.merge(first[["plot", "tree"]], "left", indicator=True).query("_merge == 'left_only'"),
    )
    counts = stands.assign(N=old.groupby("plot").size(), y=arrived.groupby("plot").size() / years).fillna(
        {"N": 0, "y": 0}
    )
    responses = {
        "growth": pairs.assign(y=(pairs["dbh_cm_end"] - pairs["dbh_cm"]) / span),
        "mortality": pairs.assign(y=(pairs["status_end"] == "dead") / span),
        "ingrowth": counts,
    }
    for response, data in responses.items():
        names = ["N" if response == "ingrowth" else "D", *stands]
        data = data[["y", *names]].dropna()
        rows[response, group] = dict(
            zip([*names, "R²"], partition(data["y"], data[names].to_numpy()), strict=True)
        )
partitioned = pd.DataFrame(rows).T.sort_index()
partitioned.to_csv(args.out / "table_a4.csv")
print(f"\nIndependent contributions, %\n{partitioned.round(0).to_string()}")
