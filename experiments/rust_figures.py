"""Lee and Hong's Figs. 1 to 3, from their model 2 as printed and from a refit to SIMULATED plots."""

import sys
from dataclasses import replace

import pandas as pd
from _setup import arguments
from matplotlib.figure import Figure

from jfm import rust

args = arguments(__doc__, needs_data=False)

models = {"As published": rust.published(2)}
plots = args.data / "rust" / "plantations_simulated.csv"
if plots.exists():
    models["Refitted to simulated plots"] = rust.fit(plots, method="sur" if args.quick else "nuts")
else:
    print(f"{plots} is absent, so only the published model is drawn.", file=sys.stderr)

stand = rust.Stand(age=5, trees=500, infected_share=0.4, site_index=70, hardwoods=600)
figures = {
    "fig1_infection": {f"{x:.0%} infected": replace(stand, infected_share=x) for x in (0.2, 0.3, 0.4)},
    "fig2_site_index": {f"site index {x} ft": replace(stand, site_index=x) for x in (50, 70, 90)},
    "fig3_hardwoods": {f"{x} hardwoods/acre": replace(stand, hardwoods=x) for x in (300, 600, 900)},
}

tables = {}
for name, scenarios in figures.items():
    figure = Figure(figsize=(6.5 * len(models), 4.2), layout="constrained")
    axes = figure.subplots(1, len(models), sharey=True, squeeze=False)[0]
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        forecast = rust.forecast(model, scenarios, until=25)
        rust.plot_forecast(forecast, ax).set_title(title)
        tables[title, name] = forecast.summary()
    figure.savefig(args.out / f"{name}.png", dpi=150)

table = pd.concat(tables, names=["model", "figure"]).reset_index(["model", "figure"])
table.to_csv(args.out / "summary.csv", index=False)
totals = table[(table["metric"] == "total") & table["age"].isin([15, 25])]
print("Total trees per acre, from 500 at age 5")
print(totals.pivot_table("mean", ["figure", "scenario"], ["model", "age"], sort=False).round(1).to_string())
