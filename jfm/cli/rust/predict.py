"""`jfm rust predict`."""

import itertools
import math
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm import limits
from jfm.cli.output import AsJson, Seed, print_json, print_table
from jfm.cli.results import Running, running, save_findings
from jfm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jfm.report.findings import Findings
    from jfm.rust import Change, Forecast, RustModel, Stand

_LAST_AGE = 25.0
_NUMBER = r"\d+\.?\d*|\.\d+"
_CHANGE = re.compile(rf"([\w-]+)=(-?(?:{_NUMBER}))@({_NUMBER})(?:-({_NUMBER}))?")


def _several(text: str) -> Any:
    return typer.Option(metavar="NUMBER", help=f"{text} Repeat it to compare.")


def _changes(text: str) -> list["Change"]:
    from jfm.rust import Change

    changes = []
    for part in text.replace(" ", "").split(","):
        if not (match := _CHANGE.fullmatch(part)):
            raise InputError(f"Cannot read --change {text!r}. Write hardwoods=100@8, or hardwoods=100@8-12.")
        name, value, age, until = match.groups()
        end = float(until) if until else None
        changes.append(Change(name, float(value), age=float(age), until=end))
    return changes


def _covariates(items: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, _, value in (item.partition("=") for item in items)}
    except ValueError:
        raise InputError(f"Cannot read --covariate {' '.join(items)}. Write NAME=NUMBER.") from None


def _scenarios(
    fixed: dict[str, Any], crossed: dict[str, list[float] | None], plans: list[str]
) -> tuple[dict[str, "Stand"], dict[str, str]]:
    """Every combination by its label, and for each that has changes the label of the one without."""
    from jfm.rust import Stand

    levels = {name: list(dict.fromkeys(values)) for name, values in crossed.items() if values}
    limits.check_limit(
        "scenarios", math.prod(map(len, levels.values())) * (len(plans) + 1), limits.MAX_RUST_SCENARIOS
    )
    stands, baselines = {}, {}
    for combination in itertools.product(*levels.values()):
        values: dict[str, Any] = dict(zip(levels, combination, strict=True))
        parts = [f"{name}={value:.12g}" for name, value in values.items() if len(levels[name]) > 1]
        baseline = ", ".join([*parts, "no change"] if plans else parts) or "stand"
        stands[baseline] = Stand(**fixed | values)
        for plan in plans:
            label = ", ".join([*parts, plan])
            stands[label], baselines[label] = replace(stands[baseline], changes=_changes(plan)), baseline
    return stands, baselines


def _write(result: "Forecast", found: "Findings", run: Running, folder: Path) -> None:
    from jfm.io.export import write_csv
    from jfm.report.style import save
    from jfm.rust import plot_forecast
    from jfm.rust.reading.conditions import AREA

    figure: Any = plot_forecast(result).figure
    figure.set_size_inches(8, 4.5)
    save(figure, folder / "survival.png")
    for name, table in found.tables.items():
        write_csv(table.assign(unit=f"trees/{AREA[result.units]}"), folder / f"{name}.csv")
    save_findings(run, found, "ensemble.nc")


def _print(result: "Forecast", found: "Findings") -> None:
    from jfm.rust.reading.conditions import AREA
    from jfm.rust.report import titles, trimmed

    summary, last = found.tables["summary"], result.ages[-1]
    shown = summary[summary["age"].isin([result.ages[0], last]) | (summary["age"] % 5 == 0)]
    wide = shown.pivot_table("mean", ["scenario", "age"], "metric", sort=False)
    bounds = shown[shown["metric"] == "total"].set_index(["scenario", "age"]).filter(regex="q05|q95")
    print(f"Trees per {AREA[result.units]}")
    table = wide.join(bounds.dropna(axis=1)).reset_index()
    print_table(table.assign(age=table["age"].map("{:g}".format)), 1)
    if bounds["q05"].notna().any():
        single = "; plot_q05 to plot_q95 that of one plot" if result.plots else ""
        print(f"q05 to q95 is the 90% interval of the expected total{single}.")
    for name, title in titles(found).items():
        if name in found.tables:
            print(f"\n{title}")
            print_table(trimmed(found.tables[name]), 4 if name == "sensitivity" else 2)


def _answers(
    model: "RustModel",
    stands: dict[str, "Stand"],
    until: float,
    goal: dict[str, Any],
    sensitivity: bool,
) -> dict[str, "pd.DataFrame"]:
    """The tables of --target and --sensitivity."""
    import pandas as pd

    from jfm import rust

    tables = {}
    if goal["target"] is not None:
        tables["planting"] = pd.DataFrame(
            {"scenario": label} | asdict(rust.trees_to_plant(model, stand, until=until, **goal))
            for label, stand in stands.items()
        ).astype({"assured": float})
    if sensitivity:
        slopes = {name: rust.sensitivity(model, x, until=until, rerun=True) for name, x in stands.items()}
        tables["sensitivity"] = pd.concat(slopes, names=["scenario"]).reset_index()
    return tables


def command(
    trees: Annotated[list[float], _several("Live planted trees per acre or hectare.")],
    infected_share: Annotated[list[float], _several("The share of them that is infected, 0 to 1.")],
    age: Annotated[float, typer.Option(help="The stand's age now.")],
    until: Annotated[float | None, typer.Option(help="The last age of the forecast.  [default: 25]")] = None,
    years: Annotated[float | None, typer.Option(help="Years to run, in place of --until.")] = None,
    site_index: Annotated[list[float] | None, _several("Feet or metres, at base age 25.")] = None,
    hardwoods: Annotated[list[float] | None, _several("Stems per acre or hectare, for model 2.")] = None,
    hardwood_basal_area: Annotated[list[float] | None, _several("ft²/acre or m²/ha, for model 3.")] = None,
    covariate: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A fit's own covariate. May be repeated.")
    ] = None,
    change: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE@AGE",
            help="A scenario, such as hardwoods=100@8, or @8-12 for a gradual change. Join the changes of "
            "one scenario with commas. Repeat it to compare.",
        ),
    ] = None,
    model: Annotated[str, typer.Option(metavar="2|3|DIR|MODEL.nc", help="Published, or a stored fit.")] = "2",
    units: Annotated[
        str | None,
        typer.Option(
            metavar="us|metric",
            help="Of the stand and the results. By default the model's: us for the paper's.",
        ),
    ] = None,
    target: Annotated[
        float | None, typer.Option(help="Find the trees needed now to end with so many.")
    ] = None,
    probability: Annotated[float, typer.Option(help="The wanted chance of meeting the target.")] = 0.9,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Add what one unit more of each value does.")
    ] = False,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the tables, a figure and report.html.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Forecast a stand's uninfected and infected trees. Repeated flags are crossed."""
    import pandas as pd

    from jfm import rust
    from jfm.rust.report import findings

    if until is not None and years is not None:
        raise InputError("Give --until or --years, not both.")
    until = age + years if years is not None else _LAST_AGE if until is None else until
    stored = Path(model) / "model.nc" if Path(model).is_dir() else Path(model)
    with running(out, [] if model.isdecimal() else [stored]) as run:
        chosen = rust.published(int(model)) if model.isdecimal() else rust.load(stored)
        units = units or chosen.units
        crossed = {"trees": trees, "infected_share": infected_share, "site_index": site_index}
        crossed |= {"hardwoods": hardwoods, "hardwood_basal_area": hardwood_basal_area}
        fixed = {"age": age, "units": units, "covariates": _covariates(covariate or [])}
        stands, baselines = _scenarios(fixed, crossed, change or [])
        result = rust.forecast(chosen, stands, until=until, seed=seed)
        tables = {}
        if baselines:
            gains = pd.concat([result.gain(label, over=baseline) for label, baseline in baselines.items()])
            tables["gain"] = gains[gains["age"] == until]
        goal = {"target": target, "probability": probability, "seed": seed}
        tables |= _answers(chosen, stands, until, goal, sensitivity)
        given = {name: value for name, value in (crossed | fixed).items() if value}
        found = findings(result, tables, target).noting({"stand": given, "changes": change})
        if run.folder:
            _write(result, found, run, run.folder)
    if as_json:
        records = {
            name: x.to_dict("records") for name, x in ({"forecast": found.tables["summary"]} | tables).items()
        }
        print_json(
            {"model": chosen.form.model, "method": chosen.method, "units": units, "seed": seed} | records
        )
    else:
        _print(result, found)
