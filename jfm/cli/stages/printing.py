"""What stage commands print, and the tables that they write."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from jfm.report.findings import Findings
    from jfm.stages import Analysis

_ROWS, _SQUARE = 40, 15


def show(table: "pd.DataFrame", most: int | None = _ROWS) -> None:
    """Print a table, or only the first and last rows of one that has over `most`."""
    if "site" in table and table["site"].nunique() == 1:
        table = table.drop(columns="site")
    digits = "{:.6g}" if "value" in table else "{:.4g}"

    def text(value: float) -> str:
        return f"{value:.0f}" if 1000 <= value < 1e12 else digits.format(value)

    print(table.to_string(index=False, float_format=text, max_rows=most))
    if most and len(table) > most:
        print(f"{len(table) - most:,} rows are not shown. Give --out DIR or --json for all.")


def show_analysis(analysis: "Analysis") -> None:
    import pandas as pd

    from jfm.stages.matrices.analysis import largest_entries

    rows, names = analysis.summary(), list(analysis.stages)
    by_stage = rows["quantity"].str.startswith(("stable", "reproductive", "life"))
    show(rows[~by_stage])
    if by_stage.any():
        values = rows[by_stage].groupby("quantity", sort=False)[rows.columns[2]]
        print()
        show(pd.DataFrame({"stage": names} | {name: x.to_numpy() for name, x in values}))
    if "elasticity" not in analysis.undefined:
        elasticity = analysis.elasticity.reshape(-1, len(names), len(names)).mean(0)
        if len(names) <= _SQUARE:
            print("\nelasticity (columns are 'from')")
            print(pd.DataFrame(elasticity, names, names).to_string(float_format="{:.4f}".format))
        else:
            print("\nThe largest elasticities")
            show(largest_entries(names, elasticity, "elasticity"))
    print()
    for reason in dict.fromkeys(analysis.undefined.values()):
        print(f"No {', '.join(name for name, why in analysis.undefined.items() if why == reason)}: {reason}.")
    show_notes(analysis.notes)


def show_notes(notes: Sequence[str]) -> None:
    for note in notes:
        print(note)


def write_tables(tables: Mapping[str, "pd.DataFrame"], folder: Path, notes: Sequence[str] = ()) -> None:
    """Write tables as CSV. Each may travel alone, so its first row's `note` has the warnings."""
    from jfm.io.export import write_csv

    for name, table in tables.items():
        if notes and len(table):
            table = table.assign(note=[" ".join(notes), *[""] * (len(table) - 1)])
        write_csv(table, folder / f"{name}.csv")


def write_analysis(found: "Findings", folder: Path) -> None:
    import numpy as np

    from jfm.stages.report.analysis import square

    tables = {name: table for name, table in found.tables.items() if name in ("summary", "life_table")}
    tables |= {
        x: square(found, x) for x in ("sensitivity", "elasticity") if np.isfinite(found.arrays[x]).any()
    }
    write_tables(tables, folder, found.facts["cautions"])
