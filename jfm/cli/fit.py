"""jfm fit"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, Pests, Seed, Units, print_json, print_pests, print_table
from jfm.cli.reading import PlotTable, SiteClimate, inventory_flags
from jfm.cli.results import name_stale_page
from jfm.cli.scenario import read

if TYPE_CHECKING:
    from jfm.forest.model import Model
    from jfm.io.options import ReadOptions


def _print_structure(model: "Model") -> None:
    import pandas as pd

    from jfm.inference.fit_summary import learnt_structure
    from jfm.io.systems import convert_table

    if told := learnt_structure(model):
        print(f"\n{told}")
        if "groups" in model.info:
            print_table(convert_table(pd.DataFrame(model.info["groups"]), model.info["units"]), digits=2)
        print()


def _print_checks(info: dict[str, Any]) -> None:
    from jfm.inference.fit_summary import findings, shown_agreement
    from jfm.inference.predictive_checks import CHANGE

    table = shown_agreement(info)
    by_size = table["of"].str.endswith((" cm", " in")) & (
        (table["measure"] != CHANGE[0]) | ("shifts" in info)
    )
    table = table[(table["of"] == "all") | by_size | ~table["agrees"]]
    print("\nThe plots beside the fitted model (`jfm report` has every group too):")
    print_table(table.assign(agrees=table["agrees"].map({True: "yes", False: "NO"})), digits=3)
    print("", *findings(info), sep="\n")
    print_pests(info)


@inventory_flags
def command(
    inventories: Annotated[list[str], typer.Argument(metavar="INVENTORY...", help="Re-measured plots.")],
    out: Annotated[Path, typer.Option(metavar="MODEL.nc", help="The model file to write.")],
    prior: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Calibrate this model, such as default, to the plots.")
    ] = None,
    spec: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The terms: default, no-climate, full, table-2-2 or a TOML file."),
    ] = None,
    likelihood: Annotated[
        str,
        typer.Option(
            metavar="moments|trees",
            help="moments: the generalised method of moments, which is quick. trees: NUTS on each tree's "
            "growth and death, with plot random effects; it stores what ArviZ's loo needs.",
        ),
    ] = "moments",
    pest: Pests = None,
    chains: Annotated[int, typer.Option(help="Chains of NUTS.")] = 4,
    warmup: Annotated[int, typer.Option(help="Warm-up steps of each chain.")] = 150,
    draws: Annotated[int, typer.Option(help="Draws kept from each chain.")] = 1000,
    seed: Seed = 0,
    approximate: Annotated[
        bool, typer.Option("--approximate", help="Skip NUTS, to try out terms quickly.")
    ] = False,
    units: Units = "metric",
    plots: PlotTable = None,
    site_climate: SiteClimate = None,
    new_saplings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Later counts of new saplings, on plots visited once.")
    ] = None,
    sapling_fates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Which saplings of those plots lived and died.")
    ] = None,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """Fit the forest model to re-measured plots."""
    from jfm.errors import recorded_warnings
    from jfm.forest.published import load_model
    from jfm.forest.spec import load_spec
    from jfm.inference.fit import fit
    from jfm.io.atomic import atomic_path
    from jfm.io.systems import check_units

    units = check_units(units)
    with atomic_path(out) as scratch, recorded_warnings() as notes:
        earlier = load_model(prior) if prior else None
        terms = earlier.spec if earlier and not spec else load_spec(spec or "default")
        model = fit(
            read(inventories, plots, site_climate, terms, options),
            spec=terms,
            prior=earlier,
            likelihood=likelihood,
            pest=pest or "auto",
            new_saplings=new_saplings,
            sapling_fates=sapling_fates,
            options=options,
            chains=chains,
            warmup=warmup,
            draws=draws,
            seed=seed,
            approximate=approximate,
            progress=True,
        )
        model.info.update(warnings=notes, units=units)
        model.save(scratch)
    name_stale_page(out)
    diagnostics, trees = model.info["diagnostics"], model.info["trees"]
    if as_json:
        del model.info["fitted_visits"]
        print_json(model.info | (diagnostics or {}) | {"parameters": model.summary().to_dict("index")})
        return
    print(f"Fitted {model.info['data']}: {', '.join(f'{count:,} {fate}' for fate, count in trees.items())}.")
    _print_structure(model)
    print(f"{model.info['method']}.")
    if diagnostics:
        print(
            f"{'Converged' if diagnostics['converged'] else 'NOT CONVERGED'}: largest R-hat "
            f"{diagnostics['r_hat']:.3f}, smallest effective sample size "
            f"{diagnostics['effective_samples']:.0f}, {diagnostics['divergences']} divergences."
        )
    _print_checks(model.info)
    print(f"Wrote {out}. Next: jfm check {out}, and jfm report {out}", file=sys.stderr)
