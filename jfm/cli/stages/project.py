"""jfm stages project"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, Seed, print_json
from jfm.cli.reading import table_flags
from jfm.cli.results import Running, running, save_findings
from jfm.cli.stages import flags, models
from jfm.cli.stages.flags import option, switch
from jfm.cli.stages.printing import show, show_notes, write_tables
from jfm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jfm.io.options import ReadOptions
    from jfm.report.findings import Findings
    from jfm.stages import Forecast


def _chosen(
    sources: list[str], yearly: bool, options: "ReadOptions", read: dict[str, Any]
) -> tuple[Any, Any]:
    """What to project, and the counts that a census brings along."""
    if len(sources) > 1:
        return list(models.each_matrix(sources, options, **read).values()), None
    loaded: Any = models.load(sources[0], options, **read)
    if hasattr(loaded, "yearly"):
        return list(loaded.yearly.values()) if yearly else loaded.matrix, loaded.counts
    if yearly:
        raise InputError(
            "--yearly is for the result of jfm stages census. Otherwise name each year's matrix."
        )
    return loaded, None


def _write(forecast: "Forecast", found: "Findings", run: Running) -> None:
    from jfm.stages.figures import save_forecast

    # forecast.csv is the first release's name for summary.csv.
    tables = {"forecast": forecast.summary} | {
        name: x for name, x in found.tables.items() if name != "observed"
    }
    tables = {name: x if name == "risk" else x.assign(unit=forecast.unit) for name, x in tables.items()}
    if run.folder:
        write_tables(tables, run.folder, forecast.notes)
        save_forecast(forecast, run.folder)
        save_findings(run, found, "ensemble.nc")


def _print(forecast: "Forecast", tables: dict[str, "pd.DataFrame"]) -> None:
    from jfm.stages.forecasting.result import spread

    for name in ("forecast", "risk"):
        if (table := tables.get(name)) is not None:
            print(f"{name.capitalize()} at the last step" + f" ({forecast.unit})" * (name == "forecast"))
            last = table[table["year"] == table.groupby("site")["year"].transform("max")]
            show(last.drop(columns=["q05", "q95"], errors="ignore"))
    if "hindcast" in tables:
        inside = tables["hindcast"]["inside"]
        print(f"Hindcast: {inside.sum()} of {len(inside)} later counts lie inside their 95% interval.")
    show_notes([spread(forecast), *forecast.notes])


@table_flags
def command(
    model: Annotated[
        list[str], typer.Argument(metavar="MODEL...", help=f"{flags.MODEL} Of several, each step draws one.")
    ],
    years: Annotated[float, option("N", "How far to forecast.")] = 50,
    start: Annotated[
        flags.Several, option("STAGE=N,...", "The starting population, or its numbers in order.")
    ] = None,
    counts: Annotated[
        Path | None, option("FILE", "Counts to start from.  [default: the model's own]")
    ] = None,
    start_year: Annotated[
        float | None, option("YEAR", "The census to start from.  [default: the last]")
    ] = None,
    origin: Annotated[float | None, option("YEAR", "The same as --start-year.")] = None,
    site: flags.Site = None,
    noise: Annotated[
        str | None, option("fitted|demographic|none", "[default: fitted; a matrix, none]")
    ] = None,
    yearly: Annotated[bool, switch("--yearly", "Each step draws one of a census's yearly matrices.")] = False,
    probabilities: flags.Probabilities = None,
    exact_rates: Annotated[bool, switch("--exact-rates", "Ignore a matrix's standard errors.")] = False,
    hindcast: Annotated[bool, switch("--hindcast", "Check a fit against its later counts.")] = False,
    threshold: Annotated[float | None, option("N", "Give the risk of a total under this.")] = None,
    members: Annotated[int | None, option("N", "Simulated futures.  [default: 4000, fewer if huge]")] = None,
    seed: Seed = 0,
    rows_from: flags.RowsFrom = False,
    births: flags.Births = None,
    clonal: flags.Clonal = None,
    life_cycle: flags.Cycle = None,
    step_years: flags.StepYears = None,
    standard_errors: flags.StandardErrors = None,
    dead: flags.Dead = None,
    out: flags.Out = None,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """Forecast each stage and the total, with intervals."""
    from jfm import stages

    if start and counts:
        raise InputError("Give --start or --counts, not both.")
    read: dict[str, Any] = {"births": births, "clonal": clonal, "life_cycle": life_cycle, "dead": dead}
    read |= {"step_years": step_years, "rows_from": rows_from, "standard_errors": standard_errors}
    runs: dict[str, Any] = {"members": members, "seed": seed, "site": site} | (
        {"noise": noise} if noise else {}
    )
    with running(out, models.files_of(model, read | {"counts": counts})) as run:
        chosen, own = _chosen(model, yearly, options, read)
        if hindcast and not isinstance(chosen, stages.StageFit):
            raise InputError(f"--hindcast needs a fit, and {model[0]} is a matrix.")
        names = (chosen[0] if isinstance(chosen, list) else getattr(chosen, "life_cycle", chosen)).stages
        forecast = stages.project(
            chosen,
            years=years,
            start=counts or flags.population(start, names) or own,
            origin=origin,
            start_year=start_year,
            probabilities=flags.numbers(probabilities, "--probabilities"),
            exact_rates=exact_rates,
            options=options,
            **runs,
        )
        tables = {"forecast": forecast.summary}
        tables |= {} if threshold is None else {"risk": forecast.extinction_risk(threshold)}
        tables |= {"hindcast": stages.hindcast(chosen, **runs)} if hindcast else {}
        if out:
            from jfm.stages.report.forecast import findings

            _write(
                forecast, findings(forecast, threshold, tables.get("hindcast")).noting({"model": model}), run
            )
    if as_json:
        records = {name: table.to_dict("records") for name, table in tables.items()}
        print_json({"unit": forecast.unit} | forecast.info | records | {"notes": forecast.notes})
        return
    _print(forecast, tables)
    if not out:
        print("Give --out DIR or --json for every step.")
