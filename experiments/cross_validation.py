"""Score the default model's terms on plots left out of the fit, in five folds.

Each fold is fitted by the normal approximation, with its own species effects. The terms were chosen on the
first fold's plots of the three large sets, so those are never scored here. `--rival` scores another model
on the same plots.
"""

import warnings

import numpy as np
import pandas as pd
from _default import fitted
from _plots import real_plots
from _setup import arguments

import jfm
from jfm.forest.observations.arrivals import recruitment_cells
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.trees import as_listed
from jfm.forest.stands import site_values
from jfm.inference.sampling.nuts import Sampler
from jfm.inference.validation import scores
from jfm.inference.validation.prediction import predict

FOLDS, MEMBERS = 5, 128
# As in `jfm validate`, few plots get more members, whose own error would otherwise show in the score.
MANY = {"members": 512}
# The smallest trees of `followed` are a selection, and it lists no new ones.
FROM_CM = {"followed": 17.0}
# A run's set of plots, and its arguments.
RUNS = {
    "east": ("east", MANY),
    "rhode island": ("rhode island", MANY),
    "minnesota": ("minnesota", {}),
    "followed": ("followed", {"history": False}),
    "followed, with history": ("followed", {}),
    "minnesota, without history": ("minnesota", {"history": False}),
    "minnesota, from the first visit": ("minnesota", {"start": "first"}),
}


def predicted(inventory, model, source, options):
    found = predict(inventory, model, FROM_CM.get(source, 0), **{"members": MEMBERS} | options)
    cases = found.cases
    start, end = (
        np.bincount(x.stand, x.area, len(cases.rows)) for x in map(cases.counted, (cases.first, cases.last))
    )
    return cases.rows.join(scores.judged(found.tallied, end)).assign(start=start), found.tallied


def with_increment(rows, by):
    """A constant yearly increment, from the other folds' plots of the same region."""
    change = rows.assign(change=rows["observed"] - rows["start"])[["change", "years"]].mul(
        rows["scored"], axis=0
    )
    others = change.groupby(by).transform("sum") - change.groupby([by, rows["fold"]]).transform("sum")
    return rows.assign(increment=rows["start"] + rows["years"] * others["change"] / others["years"])


def score(rows):
    rows = rows[rows["scored"]]
    rivals = {f"mae_{name}": (rows[name] - rows["observed"]).abs().mean() for name in ("increment", "start")}
    return scores.summarised(rows) | rivals


def new_saplings(data, model, plots):
    """Observed and expected counts by group, of the species that each plot had."""
    point, site = (
        PointEstimate.of(model),
        site_values(plots.loc[data.intervals["plot"]], model.ranges["mean"], (), model.locality),
    )
    cells = recruitment_cells(data, as_listed(data, site, point.species), point)
    spans, expected = (
        data.intervals.iloc[cells.interval],
        cells.expected_under(point),
    )
    counts = pd.DataFrame(
        {"observed": cells.observed, "predicted": expected, "plot": spans["plot"].to_numpy()}
    )
    counts["group"] = np.array(list(model.spec.groups))[np.array(model.spec.guild_groups)[cells.group]]
    counts[["observed", "predicted"]] *= (data.weights[0][cells.interval] / cells.years)[:, None]
    return counts[(spans["kind"] == "lone").to_numpy()]


args = arguments(__doc__, rival="A model file to score beside the folds' fits.")
warnings.simplefilter("ignore", jfm.JfmWarning)
plots = real_plots(args.data, every=40 if args.quick else 1)
gathered, fold_of = plots.gathered(jfm.load_spec()), plots.folds(FOLDS, seed=0)
runs = dict(list(RUNS.items())[:1]) if args.quick else RUNS
results, saplings = {}, []
for fold in range(1, 2) if args.quick else range(FOLDS):
    held = (fold_of[gathered.intervals["plot"]] == fold).to_numpy()
    models = {"": fitted(plots, gathered.select(~held), args.data, Sampler(draws=512, chains=1), True)}
    if args.rival:
        models["rival: "] = jfm.load_model(args.rival)
    for name, (source, options) in runs.items():
        ids = [plot for plot in plots.ids[source] if fold_of[plot] == fold]
        for label, model in models.items() if fold or source in ("east", "rhode island") else ():
            if not label or "history" not in name:
                rows, members = predicted(plots.inventory.select(ids), model, source, options)
                results.setdefault(label + name, []).append((rows.assign(fold=fold), members))
    if fold:
        saplings.append(new_saplings(gathered.select(held), models[""], plots.inventory.plots))

table, horizons = {}, {}
for name, parts in results.items():
    rows, members = pd.concat([x[0] for x in parts], ignore_index=True), np.concatenate([x[1] for x in parts])
    rows = with_increment(rows, rows["region"] if "followed" in name else rows["kind"])
    table[name], horizons[name] = score(rows), scores.by_horizon(scores.levels(rows, members))
    if "minnesota" in name and "first" not in name:
        table[f"{name}, last of several intervals"] = score(
            rows[rows["plot"].duplicated()].groupby("plot").tail(1)
        )
    if name.endswith("followed"):
        counts = plots.inventory.plots.loc[plots.ids["followed"], "state_fips"].value_counts()
        for state in counts.index[counts >= 100]:
            table[f"{name}, state {state:.0f}"] = score(rows[rows["region"] == f"{state:.0f}"])
by_plot = pd.concat(saplings).groupby(["plot", "group"]).sum().unstack(fill_value=0)
tables = {
    "scores": pd.DataFrame(table).T.drop(columns=["rmse", "bias"]),
    "horizons": pd.concat(horizons).droplevel(1).drop(columns=["rmse", "bias"]),
    "new_saplings": by_plot.mean().unstack(0).assign(se=by_plot["observed"].sem()),
}
for name, each in tables.items():
    each.round(3).to_csv(args.out / f"{name}.csv")
    print(each.round(2).to_string(), end="\n\n")
