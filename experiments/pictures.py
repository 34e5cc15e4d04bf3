"""Draw the manual's pictures. To ship them, copy the output folder's files into docs/pictures/.

A guide's picture comes from the command that the guide shows, whose output is printed here too.
--quick draws the first picture alone. docs/pictures/model.svg is a drawing, and is edited as text.
"""

import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from _setup import arguments
from matplotlib.figure import Figure
from PIL import Image

import jfm
from jfm import figures
from jfm.report.style import axis, colour, save

args = arguments(__doc__, needs_data=False, only="the pictures to draw, with commas between their names")


def row(count, height=3.4, **shared):
    return Figure(figsize=(9 if count > 1 else 6.4, height), layout="constrained").subplots(
        1, count, **shared
    )


def run(folder, command):
    print(f"$ jfm {command}", flush=True)
    subprocess.run([sys.executable, "-m", "jfm", *shlex.split(command)], cwd=folder, check=True)


def forecast(_):
    regimes = {
        "Left alone": ("none", "none"),
        "Burnt every 4 years": ("prescribed:4", "none"),
        "Cleared in year 10": ("none", "clearcut@10+once"),
    }
    result = jfm.project(
        jfm.examples("northern-hardwoods"),
        fire=["none", "prescribed:4"],
        harvest=["none", "clearcut@10+once"],
        metrics="basal_area",
        members=16 if args.quick else 1000,
    )
    axes = row(3, 2.9, sharey=True)
    for at, (ax, (name, (fire, harvest))) in enumerate(zip(axes, regimes.items(), strict=True)):
        area = result.summary["basal_area"].sel(fire=fire, harvest=harvest).squeeze()
        axis(ax, "Years", "" if at else "Basal area (m²/ha)").set(title=name, ylim=(0, 40))
        low, high = area.sel(statistic=["q05", "q95"]).T
        ax.fill_between(area["year"], low, high, color=colour(at), alpha=0.2, linewidth=0)
        ax.plot(area["year"], area.sel(statistic="mean"), color=colour(at))
    return axes[0].figure


def refitting(folder):
    plots = jfm.simulate_plots(60)
    (folder / "my-plots").mkdir()
    columns = ["plot", "tree", "year", "species", "dbh_cm", "status", "trees_per_ha"]
    plots.trees[columns].to_csv(folder / "my-plots" / "trees.csv", index=False)
    plots.plots[["temperature_c", "precipitation_mm", "min_dbh_cm"]].to_csv(folder / "my-plots" / "plots.csv")
    run(folder, "fit my-plots --prior default --out model.nc")
    return figures.agreement(jfm.load_model(folder / "model.nc"), "growth", row(1)).figure


def forecasts(folder):
    run(
        folder,
        "project example:oak-hickory --harvest none --harvest limit:0.5@20 --years 50 "
        "--metric basal_area --out forecast",
    )
    return figures.fan_chart(jfm.load_forecast(folder / "forecast" / "ensemble.nc"), ax=row(1)).figure


def uncertainty(_):
    parts = jfm.split_variance(jfm.examples("oak-hickory"), climate=["rcp26", "rcp85"], fire="200", years=50)
    print(parts.loc[[10, 50]].round(2))
    parts, ax = parts.drop(columns="total"), axis(row(1), "Years", "Variance of basal area, (m²/ha)²")
    ax.stackplot(parts.index, parts.T, labels=parts.columns, colors=[*map(colour, range(parts.shape[1]))])
    ax.legend(frameon=False, loc="upper left", reverse=True)
    return ax.figure


def valuation(folder):
    run(
        folder,
        "project example:oak-hickory --harvest none --harvest residual:15 --years 40 "
        "--prices missouri-2016 --log-rule doyle --metric npv --metric standing_value "
        "--metric carbon_total --out value",
    )
    result, axes = jfm.load_forecast(folder / "value" / "ensemble.nc"), row(2)
    for ax, metric in zip(axes, ("npv", "carbon_total"), strict=True):
        figures.fan_chart(result, metric, ax)
    return axes[0].figure


def planning(folder):
    run(
        folder,
        "optimize example:oak-hickory --method rule --years 30 --climate rcp45 --fire 200 --liquidation "
        "--floor basal_area=15 --members 64 --starts 1 --no-report-carbon --out plan",
    )
    return figures.harvest_schedule(jfm.load_plan(folder / "plan" / "plan.nc"), row(1)).figure


def stages_cycle(folder):
    run(folder, "stages analyze chestnut-oak --diagram cycle.png")
    return folder / "cycle.png"


def stages_forecast(folder):
    start = "A=5000,B=100,C=50,D=30,E=20,F=10,G=60"
    run(folder, f"stages project chestnut-oak --start {start} --years 50 --out forecast")
    return folder / "forecast" / "forecast.png"


def rust_control(folder):
    jfm.rust.simulated_plots(seed=0).to_csv(folder / "plots.csv", index=False)
    run(folder, "rust fit plots.csv --out fit")
    run(
        folder,
        "rust predict --model fit --trees 500 --infected-share 0.4 --age 5 --until 25 --site-index 70 "
        "--hardwoods 600 --change hardwoods=100@8 --out control",
    )
    return folder / "control" / "survival.png"


def lyford(_):
    validation, axes = jfm.validate(args.data / "records" / "lyford", start="first"), row(2, 3.6)
    figures.over_horizons(validation, ax=axes[0])
    return figures.interval_calibration(validation, ax=axes[1]).figure


GUIDES = [refitting, forecasts, uncertainty, valuation, planning, stages_cycle, stages_forecast, rust_control]
for draw in [forecast] if args.quick else [forecast, *GUIDES, *[lyford] * args.data.is_dir()]:
    name = draw.__name__.replace("_", "-")
    if args.only and name not in args.only.split(","):
        continue
    with TemporaryDirectory() as scratch:
        picture = draw(Path(scratch))
        if isinstance(picture, Figure):
            save(picture, picture := Path(scratch) / "figure.png")
        # A palette makes a chart a third of the size.
        small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(args.out / f"{name}.png", optimize=True)
