"""`jfm rust fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, Seed, print_json, print_table
from jfm.cli.reading import table_flags
from jfm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jfm.io.options import ReadOptions
    from jfm.rust import RustModel

_SCALES = {
    1: "Rates are per year.",
    2: "Rates are per year and unit of S·HDT/1000 (feet, stems/acre).",
    3: "Rates are per year and unit of S·HBA/100 (feet, ft²/acre).",
}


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
    data, checks = fitted.data, fitted.diagnostics
    size = f"{data['plots']:,} plots" if "plots" in data else f"{data['trees']:,} tagged trees"
    print(f"Model {fitted.form.model} fitted to {size} of {data['name']} by {fitted.method.upper()}\n")
    print(fitted.summary().rename_axis(None).to_string(na_rep="-", float_format=lambda x: f"{x:.5g}"))
    print(f"\n{_SCALES[fitted.form.model]}" + (" Intercepts are per year." if fitted.form.intercept else ""))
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
    out: Annotated[Path | None, typer.Option(metavar="MODEL.nc", help="Store the fit, for predict.")] = None,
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
    fitted = rust.fit(data, **choices, **reading, progress=True)
    scores = rust.evaluate(fitted, evaluate, **reading) if evaluate else None
    if out:
        fitted.save(out)
    if as_json:
        print_json(_as_json(fitted, scores))
    else:
        _print(fitted, scores)
