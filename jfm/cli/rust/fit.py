"""`jfm rust fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, Seed, print_json, print_table
from jfm.cli.reading import table_flags
from jfm.cli.results import Running, add_report, is_folder, name_stale_page, running, save_findings
from jfm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jfm.io.options import ReadOptions
    from jfm.rust import RustModel


def _as_json(fitted: "RustModel", scores: "pd.DataFrame | None") -> dict[str, Any]:
    rows = fitted.summary().to_dict("index")
    errors = {
        name: rows.pop(name) for name in ("sd_uninfected", "sd_infected", "correlation") if name in rows
    }
    return {
        "method": fitted.method,
        "model": fitted.form.model,
        "units": fitted.units,
        "parameters": {name: rows.pop(name) for name in ("alpha", "beta", "rho")},
        "rates": rows,
        "errors": errors,
        "covariates": {name: {"mean": mean, "sd": sd} for name, (mean, sd) in fitted.form.covariates.items()},
        "data": fitted.data,
        "settings": fitted.settings,
        "diagnostics": fitted.diagnostics or None,
        "evaluation": None if scores is None else scores.to_dict("index") | scores.attrs,
    }


def _print(fitted: "RustModel", scores: "pd.DataFrame | None") -> None:
    from jfm.rust.model import SCALES

    data, checks = fitted.data, fitted.diagnostics
    print(f"{fitted.origin()}\n")
    print(fitted.summary().rename_axis(None).to_string(na_rep="-", float_format=lambda x: f"{x:.5g}"))
    print(f"\n{SCALES[fitted.form.model]}" + (" Intercepts are per year." if fitted.form.intercept else ""))
    for name, (mean, sd) in fitted.form.covariates.items():
        print(f"RATE:{name} is the change in the log rate for one sd ({sd:.4g}) from the mean ({mean:.4g}).")
    if "plots" in data:
        print(f"Errors are in trees/{fitted.area}.")
    elif unused := data["trees_without_an_interval"]:
        print(f"{unused:,} more trees were dead at their first visit, or were not seen again.")
    if checks:
        print(
            f"Largest R-hat {checks['r_hat']:.3f}, smallest effective sample size "
            f"{checks['effective_samples']:.0f}, {checks['divergences']} divergences."
        )
    if scores is not None:
        print(f"\nEvaluation ({scores.attrs['unit']}; a residual is predicted minus observed)")
        print_table(scores.reset_index())


def _write(fitted: "RustModel", scores: "pd.DataFrame | None", run: Running, folder: Path) -> None:
    from jfm.io.export import write_csv
    from jfm.report.findings import Findings
    from jfm.rust import report

    fitted.save(folder / "model.nc")
    write_csv(fitted.summary().reset_index(), folder / "summary.csv")
    if scores is None:
        add_report(folder, fitted)
        return
    write_csv(scores.reset_index().assign(**scores.attrs), folder / "scores.csv")
    found = Findings(
        report.EVALUATION, {"scores": scores.reset_index()}, {"name": run.inputs[-1].name} | scores.attrs
    )
    save_findings(run, found, "evaluation.nc", fitted)


@table_flags
def command(
    data: Annotated[Path, typer.Argument(metavar="PLOTS.csv", help="Plots counted twice, or tagged trees.")],
    method: Annotated[
        str, typer.Option(metavar="nuts|sur", help="Bayesian, or the paper's regression.")
    ] = "nuts",
    model: Annotated[
        int,
        typer.Option(
            metavar="1|2|3",
            help="Rates are constant (1), or follow site × hardwood stems (2) or basal area (3).",
        ),
    ] = 2,
    intercept: Annotated[bool, typer.Option("--intercept", help="Allow deaths without hardwoods.")] = False,
    covariate: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Let the rates depend on it. May be repeated.")
    ] = None,
    evaluate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Score the fit on other plots.")
    ] = None,
    units: Annotated[
        str | None, typer.Option(metavar="us|metric", help="For headers that state none.")
    ] = None,
    recoveries: Annotated[
        str,
        typer.Option(metavar="stay-infected|never-infected", help="How to read tagged trees that recover."),
    ] = "stay-infected",
    chains: Annotated[int, typer.Option(help="NUTS chains.")] = 4,
    warmup: Annotated[int, typer.Option(help="Warm-up steps of each chain.")] = 500,
    draws: Annotated[int, typer.Option(help="Draws of each chain.")] = 1000,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR|MODEL.nc", help="Write model.nc, summary.csv and report.html; or the fit alone."
        ),
    ] = None,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """Fit the infection model.

    Plots need the columns age_1, age_2, uninfected_1, infected_1, uninfected_2 and infected_2. Tagged trees
    need tree, year (or age) and state. Model 2 also needs site_index_ft and hardwoods_per_acre, or
    site_index_m and hardwoods_per_ha.
    """
    from jfm import rust

    if out and any(path and out.resolve() == path.resolve() for path in (data, evaluate)):
        raise InputError(f"--out {out} would overwrite the data. Choose another name.")
    if evaluate and not evaluate.exists():
        raise InputError(f"--evaluate {evaluate} does not exist. Check the path.")
    reading: dict[str, Any] = {"units": units, "seed": seed, "options": options}
    choices: dict[str, Any] = {"method": method, "recoveries": recoveries, "covariates": covariate or ()}
    choices |= {"model": model, "intercept": intercept, "chains": chains, "warmup": warmup, "draws": draws}
    with running(out if out and is_folder(out) else None, [data, *filter(None, [evaluate])]) as run:
        fitted = rust.fit(data, **choices, **reading, progress=True)
        scores = rust.evaluate(fitted, evaluate, **reading) if evaluate else None
        if run.folder:
            _write(fitted, scores, run, run.folder)
        elif out:
            fitted.save(out)
            name_stale_page(out)
    if as_json:
        print_json(_as_json(fitted, scores))
    else:
        _print(fitted, scores)
