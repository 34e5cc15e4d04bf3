"""`jfm inspect`: what an inventory holds, and what became of each of its rows."""

import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jfm.cli.output import AsJson, print_json
from jfm.cli.reading import PlotTable, SiteClimate, inventory_flags
from jfm.errors import InputError, warn

if TYPE_CHECKING:
    from jfm.io import Inspection, ReadOptions
    from jfm.io.inventory.questions import Answer

_ROLES = {
    "first_visit": "live trees at a plot's first visit",
    "survivor": "survivors",
    "death": "deaths",
    "cut": "cut",
    "lost": "lost from the sample",
    "recruit": "recruits: new saplings",
    "ingrowth": "ingrowth: new trees past 12.7 cm or min_dbh_cm",
    "ongrowth": "ongrowth: new on an outer circle",
    "missed": "missed before: new, but did not grow in",
    "unpaired": "live at a later visit, without a tag to pair them",
    "not_live": "not live, now or at the visit before",
    "excluded": "excluded",
}
_EXAMPLES = 3


def _print_counts(inspection: "Inspection") -> None:
    from jfm.io.inventory.summary import statuses

    summary, trees = inspection.summary(), inspection.inventory.trees
    years = "" if summary["years"] is None else ", {} to {}".format(*map(int, summary["years"]))
    print(
        f"Plots: {summary['plots']:,}. Visits: {summary['visits']:,}{years}. Species: {summary['species']}."
    )
    weights = ", weighted by area_ha" if summary["weighted_by_area"] and summary["plots"] > 1 else ""
    print(f"Mean basal area at the last visit: {summary['mean_basal_area']:.1f} m²/ha{weights}.")
    print(statuses(inspection.inventory))
    if moved := (trees["dbh_moved"] & (trees["status"] == "live")).sum():
        print(f"Diameters that give no growth, as they may be of another point or stem: {moved:,}.")
    if estimated := summary["estimated_climates"]:
        print(f"Plots whose climate is estimated from their latitude and longitude: {estimated:,}.")
    if lacking := summary["plots_without"]:
        print("Plots without", ", ".join(f"{name} ({count:,})" for name, count in lacking.items()) + ".")
    print()
    for role, count in summary["rows"].items():
        if count or role in ("survivor", "death", "recruit", "excluded"):
            print(f"{count:>11,}  {_ROLES[role]}")
    print(f"{summary['rows_read']:>11,}  rows read")
    if summary["rebuilt"]:
        print(
            f"\n{summary['rebuilt']:,} records of earlier visits were rebuilt from PREVDIA, and are not rows."
        )


def _print_columns(inspection: "Inspection") -> None:
    from jfm.io.inventory import columns
    from jfm.io.inventory.reading_file import NAME
    from jfm.io.tables.cells import key

    def show(label: str, items: Iterable[str]) -> None:
        if text := ", ".join(item.replace(" ", "\0") for item in items):
            lines = textwrap.fill(text, 110, initial_indent=f"{label:>11}  ", subsequent_indent=" " * 13)
            print(lines.replace("\0", " "))

    for (file, layout), rows in inspection.inventory.columns.groupby(["file", "layout"], sort=False):
        print(f"\nColumns of {Path(file).name}" + (f" ({layout})" if layout else ""))
        pairs = list(zip(rows["column"], rows["read_as"], strict=True))
        uses = dict.fromkeys(columns.FIT_ONLY, "fit only") | dict.fromkeys(columns.NEVER_USED, "not used")
        for label in ("read", "fit only", "not used"):
            own = [
                (name, x)
                for name, x in pairs
                if x not in ("", columns.ATTRIBUTE) and uses.get(x, "read") == label
            ]
            show(label, (name if key(name) == key(role) else f"{name} as {role}" for name, role in own))
        show("attributes", (name for name, role in pairs if role == columns.ATTRIBUTE))
        ignored = [name for name, role in pairs if not role]
        show("ignored", ["all others"] if layout in ("FIA", "FVS", "NEON") else ignored)
    for name in inspection.inventory.sources:
        if name.endswith(NAME):
            print(f"\nRead as {name} says.")


def _print_rows(inspection: "Inspection") -> None:
    from jfm.io.tables.table import listing

    if len(inspection.excluded):
        print("\nExcluded")
    for (file, reason), rows in inspection.excluded.groupby(["file", "reason"])["row"]:
        print(f"{len(rows):>11,}  {reason} ({Path(file).name}, row {listing(rows, _EXAMPLES)})")
    print("\nFlagged, and kept" if len(inspection.flags) else "\nNothing is flagged.")
    for flag, rows in inspection.flags.groupby("flag", sort=False):
        print(f"{len(rows):>11,}  {flag.replace('_', ' ')}")
        for row in rows.head(_EXAMPLES).itertuples():
            print(
                f"{'':15}{Path(row.file).name}, row {row.row}: plot {row.plot}, tree {row.tree}: {row.detail}"
            )


def _write_reading(
    sources: list[Path],
    out: Path | None,
    options: "ReadOptions",
    paths: dict[str, Path | None],
    lines: list["Answer"],
) -> Path:
    """Keep the flags in the reading file, with `lines` for the user to confirm."""
    from jfm.io.inventory import reading_file

    first = sources[0].expanduser()
    together = len(sources) > 1 and not first.is_dir()
    own = Path(options.reading) if options.reading else reading_file.find(first)
    path = own or (first.with_name(reading_file.NAME) if together else reading_file.place_for(first))
    if out is not None and own is None:
        path = out / path.name
    reading_file.write(path, reading_file.stated(options, paths, path.parent), lines)
    return path


def _understood(roles: dict[str, str]) -> list["Answer"]:
    from jfm.io.inventory.columns import ATTRIBUTE
    from jfm.io.inventory.questions import Answer

    read = {header: role for header, role in roles.items() if role not in ("", ATTRIBUTE)}
    return [Answer("columns", header, role, "as it is read now") for header, role in read.items()]


@inventory_flags
def command(
    inventory: Annotated[
        list[Path],
        typer.Argument(metavar="INVENTORY...", help="A folder, zip, database, workbook or tree list."),
    ],
    plots: PlotTable = None,
    site_climate: SiteClimate = None,
    group: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A species group of your own. May be repeated.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write every excluded and flagged row, and a line a plot."),
    ] = None,
    save_reading: Annotated[
        bool, typer.Option("--save-reading", help="Keep these flags in a reading file beside the data.")
    ] = False,
    as_json: AsJson = False,
    *,
    options: "ReadOptions",
) -> None:
    """Show how the files are read, count plots, visits and fates, and list excluded and doubtful rows.

    What is unclear is asked all at once, and written to a reading file for you to answer.
    """
    from jfm.io import inspect_inventory
    from jfm.io.inventory.questions import Unclear

    paths = {"plots": plots, "site_climate": site_climate}
    try:
        inspection = inspect_inventory(
            inventory, plots, site_climate=site_climate, groups=group or (), options=options
        )
    except Unclear as unclear:
        for remark in unclear.remarks:
            warn(remark)
        if not unclear.answers:
            raise
        try:
            path = _write_reading(
                inventory, out, options, paths, unclear.answers + _understood(unclear.roles)
            )
            hint = f"Or answer in {path}" + (", and keep it beside the data." if out else ", and run again.")
        except (InputError, OSError):
            hint = "No reading file could be written there: give --out DIR, and then --reading FILE."
        raise InputError(f"{unclear}{chr(10) if len(unclear.args) > 1 else ' '}{hint}") from None
    if save_reading:
        columns = inspection.inventory.columns.query("layout not in ('FIA', 'FVS', 'NEON')")
        roles = dict(zip(columns["column"], columns["read_as"], strict=True))
        print(
            f"Wrote {_write_reading(inventory, None, options, paths, _understood(roles))}.", file=sys.stderr
        )
    if out is not None:
        inspection.save(out)
    if as_json:
        rows = {"excluded_rows": inspection.excluded, "flagged_rows": inspection.flags}
        print_json(inspection.summary() | {name: table.to_dict("records") for name, table in rows.items()})
        return
    _print_counts(inspection)
    _print_columns(inspection)
    _print_rows(inspection)
    if out is not None:
        print(f"\nWrote excluded.csv, flags.csv and plot_summary.csv in {out}.")
    elif len(inspection.excluded) or len(inspection.flags):
        print("\n--out DIR writes every such row.")
