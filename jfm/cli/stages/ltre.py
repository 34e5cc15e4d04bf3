"""jfm stages ltre"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.cli.output import AsJson, print_json
from jfm.cli.reading import table_flags
from jfm.cli.results import running, save_findings
from jfm.cli.stages import flags, models
from jfm.cli.stages.printing import show, show_notes, write_tables
from jfm.errors import InputError

if TYPE_CHECKING:
    from jfm.io.options import ReadOptions
    from jfm.stages import StageMatrix

_LARGEST = 5


def _mean(matrices: list["StageMatrix"]) -> "StageMatrix":
    from jfm.stages.matrices.matrix import StageMatrix, alike

    if len(matrices) < 2:
        raise InputError("There is one matrix, and nothing to compare it with. Give another, or --reference.")
    return StageMatrix(alike(matrices).mean(0), stages=matrices[0].stages, step_years=matrices[0].step_years)


@table_flags
def command(
    model: Annotated[
        list[str], typer.Argument(metavar="MODEL...", help="Matrices, a census's years or a fit's sites.")
    ],
    reference: Annotated[
        str | None, flags.option("MODEL", "[default: the second of two MODELs, or else the mean of all]")
    ] = None,
    rows_from: flags.RowsFrom = False,
    step_years: flags.StepYears = None,
    dead: flags.Dead = None,
    out: flags.Out = None,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """A life-table response experiment: which rates make lambda differ from a reference's."""
    from jfm import stages
    from jfm.stages.report import response as response_report

    if reference is None and len(model) == 2:
        model, reference = model[:1], model[1]
    read: dict[str, Any] = {"rows_from": rows_from, "step_years": step_years, "dead": dead}
    with running(out, models.files_of([*model, *filter(None, [reference])], read)) as run:
        named = models.each_matrix([*model, *filter(None, [reference])], options, **read)
        if reference and reference not in named:
            raise InputError(f"The reference {reference} is a fit of several sites. Give one matrix.")
        base = named.pop(reference) if reference else _mean(list(named.values()))
        responses = {name: stages.life_table_response(matrix, base) for name, matrix in named.items()}
        found = response_report.findings(responses, reference or "the mean matrix")
        if run.folder:
            write_tables(found.tables, run.folder, found.facts["cautions"])
            save_findings(run, found, "ltre.nc")
    if as_json:
        each = {
            name: {"difference": x.difference, "contributions": x.contributions.to_numpy()}
            for name, x in responses.items()
        }
        print_json(
            {
                "stages": base.stages,
                "reference": found.facts["reference"],
                "treatments": each,
                "notes": found.facts["cautions"],
            }
        )
        return
    print(f"Lambda less that of {found.facts['reference']}")
    show(found.tables["summary"])
    print("\nThe largest contributions")
    show(found.tables["contributions"].groupby("treatment").head(_LARGEST))
    show_notes(found.facts["cautions"])
