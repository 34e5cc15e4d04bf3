"""Forecasts, fits and plans whose results are pinned in values.json.

They use model.nc, the default model of release 0.2.0, so that they outlast a new default. The plots in
`simulated` were simulated from that model. To pin a new case, run this file with the case's name.
"""

import json
import sys
import warnings
from pathlib import Path

import jfm

HERE = Path(__file__).parent
MODEL, PLOTS, VALUES = HERE / "model.nc", HERE / "simulated", HERE / "values.json"
STANDS = HERE.parent / "promises" / "0.2.0" / "inventory"
PLANNING = {"years": 30, "climate": ["rcp26", "rcp85"], "groups": "all", "sizes": ["pole", "small sawtimber"]}
PLANNING |= {"members": 8, "fresh_members": 20, "report_carbon": False, "model": MODEL}


def paths(forecast):
    """Each metric's mean and SD in every scenario, every ten years."""
    summary = forecast.summary.sel(statistic=["mean", "sd"]).isel(year=slice(None, None, 10))
    return {name: values.to_numpy().ravel() for name, values in summary.items()}


def managed():
    harvest = ["residual:15", "clearcut@20+plant:white oak=800"]
    scenario = {"climate": "rcp85", "fire": ["guyette", "15-moderate"], "harvest": harvest}
    money = jfm.Economics(carbon_price=10, cost_per_entry=50)
    return paths(
        jfm.project(STANDS, model=MODEL, years=40, members=16, metrics="all", economics=money, **scenario)
    )


def remeasured():
    return paths(jfm.project(PLOTS, model=MODEL, years=30, members=16, metrics="basal_area"))


def validation():
    plots = jfm.validate(PLOTS, model=MODEL, members=16).plots
    return {name: plots[name].to_numpy() for name in ("predicted", "without_climate", "q05", "q95")}


def posterior(**options):
    """The mean and SD of every parameter."""
    table = jfm.fit(PLOTS, **options).summary()
    return dict(zip(table.index, table[["mean", "sd"]].to_numpy(), strict=True))


def plan(inventory=None, **options):
    found = jfm.optimize(inventory or jfm.examples("oak-hickory"), **PLANNING | options)
    return {"objective": [found.objective, found.info["tuned"]["objective"]]}


FORECASTS = {"managed": managed, "remeasured": remeasured, "validation": validation}
FITS = {"calibrated": lambda: posterior(prior=MODEL), "alone": lambda: posterior(approximate=True)}
PLANS = {
    "tree": lambda: plan(method="tree"),
    "floor": lambda: plan(floors={"basal_area": 5}, cvar=0.5, starts=1),
    "rule": lambda: plan(method="rule", starts=1),
    "stands": lambda: plan(STANDS, even_flow=0.3, steps=60),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jfm.JfmWarning)
    pinned = json.loads(VALUES.read_text()) if VALUES.exists() else {}
    for name in sys.argv[1:]:
        found = (FORECASTS | FITS | PLANS)[name]()
        # One coefficient in seven is enough.
        found = {key: x for at, (key, x) in enumerate(found.items()) if at % 7 == 0 or "," not in key}
        pinned[name] = {key: [float(f"{x:.6g}") for x in values] for key, values in found.items()}
    cases = (f'"{name}": {json.dumps(values)}' for name, values in pinned.items())
    VALUES.write_text("{\n" + ",\n".join(cases) + "\n}\n")
