"""Chestnut oak on the SCBI ForestGEO plot, Virginia (Bourg et al. 2013, CC BY 4.0): a fit and a forecast.

Tagged trees on 25.6 ha give five-year fates. Counts on 1 m² quadrats give the seedlings' yearly changes.
The two surveys fall in different years, so each interval starts with the nearest survey of the other kind.
"""

import warnings
from itertools import pairwise

import pandas as pd
from _setup import arguments
from matplotlib.figure import Figure

from jfm import stages

PLOT_M2, BLOCK_M2 = 400 * 640, 200 * 160
LEAST_DBH_MM = {"sapling": 10, "subcanopy": 100, "canopy": 250}
# Seedlings are under 50 cm tall. Tall ones are over that, and under 1 cm dbh.
CYCLE = stages.LifeCycle(
    stages=["seedling", "tall", *LEAST_DBH_MM],
    moves=[
        *("seedling->seedling", "seedling->tall", "tall->tall", "tall->sapling"),
        *("sapling->sapling", "sapling->subcanopy", "subcanopy->subcanopy"),
        *("subcanopy->canopy", "canopy->canopy"),
    ],
    births=["canopy=>seedling"],
)

args = arguments(__doc__)
folder = args.data / "stages"

stems = pd.read_csv(folder / "scbi_tagged_stems.csv").query("sp == 'qupr'")
# Eight blocks serve as replicate plots. A tree's block is that of its first stem.
x, y = (stems.groupby("tree_id")[axis].transform("first") for axis in ("gx", "gy"))
stems = stems.assign(plot=((x // 200).clip(0, 1) * 4 + (y // 160).clip(0, 3)).astype(int))
census = stages.read_census(stems, breaks=LEAST_DBH_MM, size="dbh_mm")
unreplaced = stages.read_census(stems, breaks=LEAST_DBH_MM, size="dbh_mm", replacement_is_death=True)
trees, without = (each.counts.pivot_table("count", "year", "stage", "sum") for each in (census, unreplaced))
print(f"{census}, in {census.counts['plot'].nunique()} blocks")
print(pd.concat({"trees": trees, "if replacement is death": without}, axis=1))
print(pd.crosstab(census.transitions["stage"], census.transitions["fate"]))
print(census.sprouting().round(3).to_string())

quadrats = pd.read_csv(folder / "scbi_seedling_counts.csv").query("sp == 'qupr'")
quadrats = quadrats.assign(seedling=quadrats["n_lt10cm"] + quadrats["n_10_50cm"], tall=quadrats["n_ge50cm"])
surveys = {
    year: rows.set_index(["stake", "plot"])[["seedling", "tall"]] for year, rows in quadrats.groupby("year")
}


def visit(name, year, counts, area):
    return counts.rename_axis("stage").reset_index(name="count").assign(plot=name, year=year, area_m2=area)


def nearest(years, year):
    return min(years, key=lambda other: abs(other - year))


def whole_visit(name, year, seedlings, tagged, area):
    return pd.concat([visit(name, year, seedlings.sum(), len(seedlings)), visit(name, year, tagged, area)])


# An interval ends with only what it measured. Of the trees that is the saplings, which show recruitment.
visits = []
for first, last in pairwise(surveys):
    name, (before, after) = f"quadrats {first}", surveys[first].align(surveys[last], join="inner")
    visits.append(whole_visit(name, first, before, trees.loc[nearest(trees.index, first)], PLOT_M2))
    visits.append(visit(name, last, after.sum(), len(after)))
for block, rows in census.counts.groupby("plot"):
    tagged = rows.pivot(index="year", columns="stage", values="count")
    for first, last in pairwise(tagged.index):
        name = f"block {block} {first}"
        visits.append(whole_visit(name, first, surveys[nearest(surveys, first)], tagged.loc[first], BLOCK_M2))
        visits.append(visit(name, last, tagged.loc[last, ["sapling"]], BLOCK_M2))
warnings.filterwarnings("ignore", message=".*taken as not counted")
runs = {"chains": 2, "warmup": 200, "draws": 400} if args.quick else {}
fit = stages.fit(
    pd.concat(visits), transitions=census.transitions, life_cycle=CYCLE, likelihood="count", **runs
)
fit.save(args.out / "fit.nc")
analysis = stages.analyze(fit.matrix()).summary()
analysis.to_csv(args.out / "analysis.csv", index=False)
print(fit, analysis[analysis["of"] == ""].to_string(index=False), sep="\n")

noise = "none" if args.quick else "demographic"
start = whole_visit("SCBI", 2018, surveys[2017], trees.loc[2018], PLOT_M2)
forecast = stages.project(fit, start=start, years=50, noise=noise)
forecast.summary.to_csv(args.out / "forecast.csv", index=False)
print(f"Forecast, {forecast.unit}")
print(forecast.summary.query("year in (2018, 2068)").round(2).to_string(index=False))

live = stems.assign(dbh_cm=stems["dbh_mm"] / 10, count=(stems["status"] == "A").astype(int))
sizes = stages.size_distribution(
    live[["plot", "census_year", "dbh_cm", "count"]], area_m2=BLOCK_M2, min_dbh_cm=1
)
figure = Figure(figsize=(12, 6.5), layout="constrained")
figure.suptitle("Chestnut oak at SCBI")
*axes, last = figure.subplots(2, 3).flat
for stage, ax in zip(CYCLE.stages, axes, strict=True):
    stages.plot_forecast(forecast, stage, ax=ax)
stages.plot_size_distribution(sizes, ax=last).set_title("live stems, jackknifed over blocks")
figure.savefig(args.out / "forecast.png", dpi=150)
