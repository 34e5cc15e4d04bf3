"""jfm stages growth"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, Seed, print_json
from jfm.cli.reading import table_flags
from jfm.cli.results import running, save_findings
from jfm.cli.stages import flags, models
from jfm.cli.stages.printing import show, show_notes, write_tables
from jfm.errors import InputError

if TYPE_CHECKING:
    from jfm.io.options import ReadOptions


@table_flags
def command(
    model: Annotated[
        list[str], typer.Argument(metavar="MODEL...", help="Each year's matrix, or the result of census.")
    ],
    probabilities: flags.Probabilities = None,
    steps: Annotated[int, flags.option("N", "Simulated steps, over 100 runs.")] = 500_000,
    seed: Seed = 0,
    rows_from: flags.RowsFrom = False,
    step_years: flags.StepYears = None,
    dead: flags.Dead = None,
    out: flags.Out = None,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """The stochastic growth rate, when each step draws one of several matrices."""
    import pandas as pd

    from jfm import stages
    from jfm.stages.forecasting.environment import chances
    from jfm.stages.matrices.matrix import alike
    from jfm.stages.matrices.perron import dominant
    from jfm.stages.report import growth as growth_report

    read: dict[str, Any] = {"rows_from": rows_from, "step_years": step_years, "dead": dead}
    with running(out, models.files_of(model, read)) as run:
        named = models.each_matrix(model, options, **read)
        if len(matrices := list(named.values())) < 2:
            raise InputError("Stochastic growth needs two matrices or more. For one, use jfm stages analyze.")
        weights = chances(flags.numbers(probabilities, "--probabilities"), len(named))
        growth = stages.stochastic_growth(matrices, probabilities=list(weights), steps=steps, seed=seed)
        each = pd.DataFrame(
            {"matrix": list(named), "probability": weights, "lambda": dominant(alike(matrices)).root}
        )
        settings = {"step_years": matrices[0].step_years, "steps": steps, "seed": seed}
        found = growth_report.findings(growth, each).noting(settings)
        if run.folder:
            write_tables(found.tables, run.folder, growth.notes)
            save_findings(run, found, "growth.nc")
    if as_json:
        values = dict(found.tables["summary"].itertuples(index=False)) | {"interval": growth.interval}
        print_json(values | settings | {"matrices": each.to_dict("records"), "notes": growth.notes})
        return
    show(each)
    print()
    show(found.tables["summary"])
    print(
        f"\nRates are for a {matrices[0].step_years:g}-year step. The interval is the simulation's own error."
    )
    show_notes(
        ["The approximation is Tuljapurkar's of log_lambda, for matrices that differ little.", *growth.notes]
    )
