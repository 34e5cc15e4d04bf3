"""jfm validate"""

from typing import TYPE_CHECKING, Annotated

import typer

from jfm.cli.output import AsJson, Pests, Seed, Units, print_json, print_pests, print_table
from jfm.cli.reading import PlotTable, SiteClimate, inventory_flags
from jfm.cli.results import folder_with_page, input_files
from jfm.cli.scenario import Audit, Inventory, Model, Out, read

if TYPE_CHECKING:
    from jfm.io.options import ReadOptions


@inventory_flags
def command(
    inventory: Inventory,
    out: Out,
    model: Model = "default",
    min_dbh: Annotated[
        float | None,
        typer.Option(metavar="CM", help="Count trees from here up (cm or inches). By default, all measured."),
    ] = None,
    start: Annotated[
        str, typer.Option(metavar="VISIT", help="Predict from the previous visit, the first, or a year's.")
    ] = "previous",
    history: Annotated[
        bool, typer.Option(help="Use what the visits up to the start say of each plot.")
    ] = True,
    members: Annotated[
        int | None, typer.Option(help="For each prediction: 512, or 128 if there are over 1,000.")
    ] = None,
    pest: Pests = None,
    seed: Seed = 0,
    audit: Audit = False,
    units: Units = "metric",
    plots: PlotTable = None,
    site_climate: SiteClimate = None,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """Predict each visit of each plot from an earlier one, and score the predictions."""
    inputs = input_files(inventory, plots, site_climate)
    with folder_with_page(out, inputs) as (folder, page, notes):
        from jfm.forest.published import load_model
        from jfm.inference.validation.validate import PLOT_COLUMNS, TABLES, shown, validate
        from jfm.io.export import write_csv

        fitted = load_model(model)
        data = read(inventory, plots, site_climate, fitted.spec, options)
        result = validate(
            data,
            model=fitted,
            min_dbh=min_dbh,
            start=start,
            history=history,
            pest=pest or "auto",
            members=members,
            seed=seed,
            audit=audit,
            units=units,
            progress=True,
        )
        result.info.update(model=model, warnings=notes)
        page.start(folder, result)
        result.save(folder / "validation.nc")
        result, unit = shown(result)
        for name, table in (
            {x: getattr(result, x) for x in TABLES} | {"plots": result.plots[PLOT_COLUMNS]}
        ).items():
            write_csv(table if unit == "m²/ha" else table.assign(unit=unit), folder / f"{name}.csv")
    if as_json:
        scores = result.scores.set_index("method").to_dict("index")
        print_json(result.info | {"scores": scores, "horizons": result.horizons.to_dict("records")})
        return
    print(f"Live basal area at the later visit, {unit}:")
    print_table(result.scores)
    if len(result.horizons) > 1:
        print("\nThe model by years ahead, for plots and for the means of neighbouring plots:")
        print_table(result.horizons.drop(columns=["rmse", "bias"]))
    print_pests(result.info)
    if unscored := int((~result.plots["scored"]).sum()):
        print(f"In plots.csv but not scored, since trees were cut, lost, missed or mistyped: {unscored:,}.")
