"""jfm carbon"""

from typing import Annotated, Any

import typer

from jfm.cli.flags import with_flags
from jfm.cli.output import AsJson, print_json, print_pests, print_table
from jfm.cli.reading import PlotTable, SiteClimate, inventory_flags
from jfm.cli.results import add_report, input_files, result_folder
from jfm.cli.scenario import VALUATION, Inventory, Out, arguments_of, read
from jfm.projection.settings import EVERYDAY, Flag, ScenarioSettings, flags_of

_FLAGS = {
    "harvest": Flag("What the project cuts: a regime or a plan file.", EVERYDAY, "none", metavar="NAME"),
    "probability": Flag("With which the assured amount is reached.", EVERYDAY, 0.9),
}
_SETTINGS = {name: flag for name, flag in flags_of(ScenarioSettings).items() if name != "sampled"}
_FILES = {"table": "carbon.csv", "members": "carbon_members.csv", "prices": "carbon_prices.csv"}


@inventory_flags
@with_flags(_SETTINGS | _FLAGS | VALUATION)
def command(
    inventory: Inventory,
    out: Out,
    baseline: Annotated[
        str, typer.Option(metavar="NAME", help="What would be cut without the project, such as residual:15.")
    ],
    plots: PlotTable = None,
    site_climate: SiteClimate = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Count the CO₂e that a project stores over a baseline, and find the price at which it pays."""
    from jfm.errors import recorded_warnings
    from jfm.io.export import write_csv
    from jfm.planning.carbon import carbon_project
    from jfm.planning.output_units import carbon_tables
    from jfm.report.plan_chapter import carbon_findings

    inputs = input_files(inventory, plots, site_climate)
    with result_folder(out, inputs) as folder, recorded_warnings() as notes:
        given = arguments_of(settings)
        stands = read(inventory, plots, site_climate, given["model"].spec, given["options"])
        project = carbon_project(stands, baseline=baseline, **given)
        for info in (project.info, project.forecast.info):
            info.update(model=settings["model"], warnings=notes)
        tables = carbon_tables(project)
        for name, file in _FILES.items():
            write_csv(tables[name], folder / file)
        project.forecast.save(folder / "ensemble.nc")
        add_report(folder, project)
    if as_json:
        print_json(project.info | {name: tables[name].to_dict("records") for name in ("table", "prices")})
    else:
        years = [*range(10, project.info["years"], 10), project.info["years"]]
        print_table(tables["table"][tables["table"]["year"].isin(years)], 1)
        print("", *carbon_findings(project), sep="\n")
        print_pests(project.forecast.info)
