"""jfm optimize"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, Seed, print_json, print_table
from jfm.cli.reading import PlotTable, SiteClimate, inventory_flags
from jfm.cli.results import add_report, result_folder
from jfm.cli.scenario import Audit, Inventory, Model, Out, StartYear, read, valuation_flags
from jfm.errors import InputError

if TYPE_CHECKING:
    from jfm.forest.carbon import Carbon
    from jfm.forest.economics import Economics
    from jfm.io.options import ReadOptions
    from jfm.planning.plan import Plan

_SUMMARIES = ("values", "scenarios", "stages", "floors", "alternatives", "trade_off")


def _repeated(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.")


def _numbers(flag: str, texts: list[str], usual: str, example: str) -> dict[str, float]:
    """NAME=NUMBER entries, given one a flag or with commas between."""
    found = {}
    for entry in (entry for text in texts for entry in text.split(",")):
        name, equals, number = entry.partition("=")
        if name in found:
            raise InputError(f"{flag} names {name} twice. Keep one.")
        try:
            found[name] = float(number if equals else usual)
        except ValueError:
            raise InputError(f"{flag} {entry}: give a name and a number, such as {example}.") from None
    return found


def _print_plan(plan: "Plan") -> None:
    info, cases = plan.info, plan.scenarios
    print(f"The {info['method']} plan for {len(cases)} scenario{'s' * (len(cases) > 1)}")
    print(f"  climate: {', '.join(cases['climate'].unique())}")
    fires = list(cases["fire"].unique())
    print(f"  fire: {', '.join(fires) if len(fires) < 5 else f'{fires[0]}, ..., {fires[-1]}'}")
    branching = "climate" in plan.table
    print(f"\nShare of trees to cut, by year{' (mean over scenarios)' * branching}")
    shares = plan.mean_table().pivot_table("share", ["group", "size"], "year", sort=False)
    print_table(shares.reset_index().rename_axis(columns=None))
    print("\nExpected harvests")
    print_table(plan.stages.drop(columns="left_se"), 1)
    print(f"\nOn {info['fresh_members']} fresh members for each scenario and plot")
    print_table(plan.values)
    print("\nThe gain over other harvests")
    print_table(plan.alternatives[["harvest", "objective", "se", "gain", "gain_se"]])
    for title, frame in (("Floors", plan.floors), ("The trade-off", plan.trade_off)):
        if frame is not None and len(frame):
            print(f"\n{title}")
            print_table(frame, 3)


@inventory_flags
@valuation_flags
def command(
    inventory: Inventory,
    out: Out,
    model: Model = "default",
    method: Annotated[
        str,
        typer.Option(
            help="robust: one plan for all scenarios. tree: decisions follow what has happened. "
            "single: a plan for each scenario."
        ),
    ] = "robust",
    objective: Annotated[
        list[str] | None,
        _repeated(
            "--objective", "NAME[=WEIGHT]", "npv (default), carbon, species_diversity or size_diversity."
        ),
    ] = None,
    floor: Annotated[
        list[str] | None,
        _repeated(
            "--floor", "NAME=VALUE", "The least carbon, species_diversity, size_diversity or basal_area."
        ),
    ] = None,
    cvar: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Maximise the mean of this worst share of outcomes.")
    ] = None,
    terminal_value: Annotated[
        bool, typer.Option("--terminal-value", help="Count the timber that stands in the last year.")
    ] = False,
    cycle: Annotated[int, typer.Option(help="Years between harvests.")] = 10,
    years: Annotated[int, typer.Option(help="Years to plan for.")] = 90,
    climate: Annotated[
        list[str] | None, _repeated("--climate", "NAME", "As in project. By default, the four RCPs.")
    ] = None,
    fire: Annotated[
        list[str] | None,
        _repeated(
            "--fire",
            "NAME",
            "As in project; none for no fire. By default, the paper's: a fire about every six years, which "
            "turns severe at any one stage or never.",
        ),
    ] = None,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of climate, fire and probability.")
    ] = None,
    group: Annotated[list[str] | None, _repeated("--cut-group", "NAME", "A group that may be cut.")] = None,
    size: Annotated[list[str] | None, _repeated("--cut-size", "NAME", "A size that may be cut.")] = None,
    trade_off: Annotated[
        bool, typer.Option("--trade-off", help="Trace NPV against each ecological criterion.")
    ] = False,
    report_carbon: Annotated[bool, typer.Option(help="Report carbon even if nothing else needs it.")] = True,
    members: Annotated[int | None, typer.Option(help="Members to tune on, for each scenario.")] = None,
    fresh_members: Annotated[int | None, typer.Option(help="Members to value the plan on.")] = None,
    starts: Annotated[int, typer.Option(help="Plans to start from.")] = 3,
    steps: Annotated[int, typer.Option(help="The most gradient steps.")] = 150,
    seed: Seed = 0,
    start_year: StartYear = 2010,
    noise: Annotated[bool, typer.Option(help="Let plots differ from the mean.")] = True,
    audit: Audit = False,
    plots: PlotTable = None,
    site_climate: SiteClimate = None,
    as_json: AsJson = False,
    *,
    economics: "Economics",
    carbon: "Carbon",
    options: "ReadOptions",
) -> None:
    """Find the best harvest plan under uncertain growth, climate and fire.

    `jfm project --harvest` replays the plan.csv or plan.nc that this writes.
    """
    from jfm.errors import recorded_warnings
    from jfm.forest.published import load_model
    from jfm.io.export import write_csv
    from jfm.planning.optimize import optimize

    weights = _numbers("--objective", objective or ["npv"], "1", "carbon=2")
    floors = _numbers("--floor", floor or [], "", "basal_area=10")
    with result_folder(out) as folder, recorded_warnings() as notes:
        fitted = load_model(model)
        plan = optimize(
            read(inventory, plots, site_climate, fitted.spec, options),
            model=fitted,
            method=method,
            objective=weights,
            floors=floors,
            cvar=cvar,
            terminal_value=terminal_value,
            cycle=cycle,
            years=years,
            climate=climate or None,
            fire=fire or None,
            scenarios=scenarios,
            groups=group or None,
            sizes=size or None,
            trade_off=trade_off,
            report_carbon=report_carbon,
            members=members,
            fresh_members=fresh_members,
            starts=starts,
            steps=steps,
            seed=seed,
            start_year=start_year,
            economics=economics,
            carbon=carbon,
            noise=noise,
            audit=audit,
            options=options,
            progress=True,
        )
        plan.info.update(model=model, warnings=notes)
        write_csv(plan.table, folder / "plan.csv")
        plan.save(folder / "plan.nc")
        add_report(folder, plan)
    if as_json:
        frames = {name: x.to_dict("records") for name in _SUMMARIES if (x := getattr(plan, name)) is not None}
        print_json({"objective": plan.objective, "standard_error": plan.standard_error} | plan.info | frames)
    else:
        _print_plan(plan)
