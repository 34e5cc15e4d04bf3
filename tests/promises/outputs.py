"""Small runs of the commands and functions, and the files, columns and keys that they give."""

import contextlib
import dataclasses
import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import typer
import xarray as xr

import jfm
from jfm.cli.main import app
from jfm.cli.study import record_studies

# Each runs in a folder that holds a release's inventory and model.nc, and what `write_inputs` adds.
RUNS = {
    "project": "project inventory --model model.nc --years 20 --members 8 --climate rcp45 --fire 12 "
    "--harvest partial:0.2 --metric all --seed 3 --out out",
    "optimize": "optimize inventory --model model.nc --years 20 --climate rcp45 --fire none --members 8 "
    "--fresh-members 8 --starts 1 --steps 10 --floor basal_area=10 --terminal-value "
    "--no-report-carbon --out out",
    "validate": "validate visits --model model.nc --members 8 --out out",
    "inspect": "inspect visits --out out",
    "check": "check model.nc",
    "fit": "fit visits --prior default --approximate --chains 2 --draws 10 --out out/model.nc",
    "stages analyze": "stages analyze chestnut-oak --start A=500,B=10,C=5,D=3,E=2,F=1,G=6",
    "stages fit": "stages fit counts.csv --life-cycle cycle.toml --chains 2 --warmup 100 --draws 50 "
    "--out out/stage_fit.nc",
    "stages project": "stages project stage_fit.nc --years 10 --members 100 --threshold 5 --hindcast "
    "--out out",
    "rust fit": "rust fit rust.csv --method sur --evaluate rust.csv --out out/rust_model.nc",
    "rust predict": "rust predict --model rust_model.nc --trees 500 --infected-share 0.4 --age 5 --until 15 "
    "--site-index 70 --hardwoods 600 --change hardwoods=300@5 --target 300 --sensitivity --out out",
    # Since 0.2.0
    "carbon": "carbon inventory --model model.nc --baseline partial:0.2 --years 20 --members 8 --out out",
    "stages census": "stages census tags.csv --stages young,old --births old=>young --out out",
    "stages growth": "stages growth '[0.3 0.9; 0.25 0.8]' '[0.3 0.5; 0.2 0.8]' --steps 1000 --out out",
    "stages ltre": "stages ltre '[0.3 0.9; 0.25 0.8]' '[0.3 0.5; 0.2 0.8]' --out out",
    "rust evaluate": "rust fit rust.csv --method sur --evaluate rust.csv --out out",
    "stages analyze-out": "stages analyze chestnut-oak --out out",
    # Since 0.3.0
    "cruise": "cruise points.csv --model model.nc --out out",
    "stages optimize": "stages optimize '[0.5 0.2; 0.2 0.85]' --births 2=>1 --start 20,20 --years 5 "
    "--threshold 30 --risk 0.1 --add 2@1 --members 100 --out out",
}
LOADERS = {
    "model.nc": lambda path: jfm.load_model(path),
    "ensemble.nc": lambda path: jfm.load_forecast(path),
    "default_ensemble.nc": lambda path: jfm.load_forecast(path),
    "validation.nc": lambda path: jfm.load_validation(path),
    "plan.nc": lambda path: jfm.load_plan(path),
    "stage_fit.nc": lambda path: jfm.stages.StageFit.load(path),
    "rust_model.nc": lambda path: jfm.rust.load(path),
    "cruise.nc": lambda path: jfm.load_cruise(path),
    "pest_ensemble.nc": lambda path: jfm.load_forecast(path),
}
SCENARIO = {"climate": "rcp45", "fire": "12", "harvest": "partial:0.2", "members": 8, "seed": 3}
LEAN = {"members": 8, "years": 5, "metrics": "basal_area"}


def command(line):
    """Run the command line in this process, and give what it prints."""
    root = typer.main.get_command(app)
    record_studies(root)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        root(shlex.split(line), prog_name="jfm", standalone_mode=False)
    return printed.getvalue()


def write_inputs(name):
    """Simulated data for one of `RUNS`."""
    if name in ("validate", "inspect", "fit"):
        Path("visits").mkdir(exist_ok=True)
        plots = jfm.simulate_plots(30)
        columns = ["plot", "tree", "year", "species", "dbh_cm", "status", "trees_per_ha"]
        plots.trees[columns].to_csv("visits/trees.csv", index=False)
        site = ["temperature_c", "precipitation_mm", "min_dbh_cm"]
        plots.plots[site].to_csv("visits/plots.csv", index_label="plot")
    elif name == "stages fit":
        Path("cycle.toml").write_text(
            'step_years = 5\nstages = ["young", "old"]\nbirths = ["old=>young"]\n'
            'moves = ["young->young", "young->old", "old->old"]\n'
        )
        rows = pd.MultiIndex.from_product([range(6), [2000, 2005, 2010], ["young", "old"]])
        counts = pd.Series(np.random.default_rng(0).poisson(30, len(rows)), rows, name="count")
        counts.rename_axis(["plot", "year", "stage"]).to_csv("counts.csv")
    elif name == "stages census":
        rng = np.random.default_rng(0)
        rows = [
            (tag, year, "young" if year < first + 1 + tag % 2 else "old")
            for tag, first in enumerate(rng.integers(2000, 2004, 200))
            for year in range(first, min(first + rng.integers(1, 6), 2004))
        ]
        pd.DataFrame(rows, columns=["tag", "year", "stage"]).to_csv("tags.csv", index=False)
    elif name == "cruise":
        trees = (
            pd.read_csv("inventory/trees.csv").drop(columns="trees_per_ha").rename(columns={"plot": "stand"})
        )
        trees.assign(point=trees.index % 3, baf_m2_per_ha=4, stand_area_ha=10).to_csv(
            "points.csv", index=False
        )
    elif name in ("rust fit", "rust evaluate"):
        jfm.rust.simulated_plots(seed=0).to_csv("rust.csv", index=False)


def _keys(value, path):
    """The keys at each level of a JSON value. The rows of a table count as one."""
    if isinstance(value, list):
        return _keys(value[0], path) if value else {}
    if not isinstance(value, dict) or path.endswith("sources"):  # these are keyed by the user's files
        return {}
    if path == "fit --json parameters":  # and these by the terms of the model
        return _keys(next(iter(value.values())), f"{path} *")
    found = {path: [key.replace(" ", "_") for key in value]}
    for key, inner in value.items():
        found |= _keys(inner, f"{path} {key}")
    return found


def command_outputs(name):
    """Run one of `RUNS` here: its JSON keys, its files, and the columns of its tables."""
    write_inputs(name)
    Path("out").mkdir()
    found = _keys(json.loads(command(f"{RUNS[name]} --json")), f"{name} --json")
    files = sorted(Path("out").iterdir())
    found[f"{name} --out"] = [path.name for path in files]
    # The recorded lists are split at spaces, which a header may hold.
    headers = {x.name: " ".join(pd.read_csv(x)).split() for x in files if x.suffix == ".csv"}
    return found | {f"{name} --out {file}": words for file, words in headers.items()}


def function_outputs():
    """The columns of the tables that functions return, and the variables and dimensions of a forecast."""
    model, inventory = jfm.load_model("model.nc"), jfm.read_inventory("inventory")
    forecast = jfm.project(inventory, model=model, years=20, metrics="all", **SCENARIO)
    tables = {f"Inventory.{x}": getattr(inventory, x) for x in ("trees", "plots", "visits", "excluded")}
    two = jfm.project(
        inventory, model=model, years=20, metrics="all", **SCENARIO | {"harvest": ["none", "partial:0.2"]}
    )
    tables |= {
        "Forecast.table": forecast.table(),
        "Model.summary": model.summary(),
        "compare": jfm.compare(two, "basal_area"),
        "fuzzy_sets": jfm.fuzzy_sets(two, "basal_area"),
        "split_variance": jfm.split_variance(inventory, model=model, years=5, members=8),
        "sensitivity": jfm.sensitivity(inventory, model=model, years=2, members=2),
        "io.pair_visits": jfm.io.pair_visits(jfm.simulate_plots(30)),
        "io.species_table": jfm.io.species_table(),
    }
    found = {f"python {name}": [str(x).replace(" ", "_") for x in table] for name, table in tables.items()}
    for name in ("summary", "stands", "members", "distribution"):
        found[f"python Forecast.{name}"] = list(getattr(forecast, name).dims)
    return found | {"python metrics": list(forecast.summary)}


def contents(value, path):
    """A sum of each array of numbers in a result that depends on their order, and the count of any other."""
    if dataclasses.is_dataclass(value):
        value = {x.name: getattr(value, x.name) for x in dataclasses.fields(value) if x.name[0] != "_"}
    if isinstance(value, dict | xr.Dataset | pd.DataFrame):
        return {key: x for name, part in value.items() for key, x in contents(part, f"{path} {name}").items()}
    array = np.asarray(value, object) if isinstance(value, list | tuple) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        return {path: array.size}
    return {path: float(np.nansum(np.abs(array.ravel().astype(float)) * np.linspace(1, 2, array.size)))}


def page_numbers(folder):
    """The numbers in the tables of the page that `jfm report` makes of the results in a folder."""
    command(f"report {folder}")
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return sorted(set(re.findall(r"<td[^>]*>([-+]?[\d,]+\.?\d*)</td>", page)))


def numbers(forecast):
    """Each metric's mean and SD on each plot, every ten years."""
    stands = forecast.stands.sel(statistic=["mean", "sd"]).isel(year=slice(None, None, 10)).squeeze(drop=True)
    table = stands.to_dataarray("metric").to_series().unstack("statistic")
    return table.reorder_levels(["plot", "metric", "year"]).sort_index()
