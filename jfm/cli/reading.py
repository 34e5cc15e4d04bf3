"""The flags that say how to read files.

    @inventory_flags                # or @table_flags
    def command(inventory: Path, site_climate: SiteClimate = None, *, options: "ReadOptions") -> None: ...

The decorator swaps the `options` parameter for the flags, and passes them on as one `ReadOptions`.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jfm.errors import InputError

if TYPE_CHECKING:
    from jfm.io import Inventory


def _one(flag: str, metavar: str, text: str) -> Any:
    return Annotated[str | None, typer.Option(flag, metavar=metavar, help=text)]


def _many(flag: str, metavar: str, text: str) -> Any:
    return Annotated[list[str] | None, typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.")]


SiteClimate = Annotated[
    Path | None,
    typer.Option("--site-climate", metavar="FILE", help="Temperature and precipitation, by plot or county."),
]
PlotTable = Annotated[
    Path | None, typer.Option("--plots", metavar="FILE", help="The plot table of a lone tree list.")
]

_TABLE = {
    "columns": _many("--column", "NAME=HEADER", "Say what a column holds, such as dbh_in=Diam."),
    "encoding": _one("--encoding", "NAME", "Encoding of text files, such as cp1251."),
    "decimal": _one("--decimal", "point|comma", "The decimal mark, where 1,234 is ambiguous."),
    "date_order": _one("--date-order", "dmy|mdy", "The order of dates like 01/02/2024."),
    "sheet": _one("--sheet", "NAME", "The sheet of a workbook."),
}
_INVENTORY = _TABLE | {
    "constants": _many(
        "--set", "NAME=VALUE", "Give a column that the files lack, such as plot_area_ha=0.04."
    ),
    "species": _many(
        "--species", "CODE=SPECIES", "Say what your own code means, such as WO=802; * is all others."
    ),
    "status": _many("--status", "CODE=STATUS", "Say what your own status means, such as G=dead."),
    "ignore": _many("--ignore", "[FILE:]COLUMN", "A column that is not to be read or asked about."),
    "species_table": _one("--species-table", "FILE", "A table of your own species codes and their names."),
    "visits": _many("--visit", "NAME=YEAR", "The year of a visit, or of a file, that has only a name."),
    "stands": _many("--stand", "ID", "Read only this stand, plot or site."),
    "reading": _one("--reading", "FILE", "A reading file, in place of the jfm.toml beside the data."),
    "skip_incomplete": Annotated[
        bool, typer.Option("--skip-incomplete", help="Leave out incomplete rows, however many they are.")
    ],
    "all_plots": Annotated[
        bool, typer.Option("--all-plots", help="Keep FIA plots that were cut, planted or visited once.")
    ],
}
_PAIRS = {
    "columns": "--column NAME=HEADER",
    "constants": "--set NAME=VALUE",
    "species": "--species CODE=SPECIES",
    "status": "--status CODE=STATUS",
    "visits": "--visit NAME=YEAR",
}


def _mapping(items: list[str], usage: str) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"Cannot read {item!r}. Write {usage}.")
        if usage == _PAIRS["columns"] and mapping.get(name, value) != value:
            raise InputError(
                f"--column gives the name {name} to both {mapping[name]} and {value}. Keep one."
                + f" For the mean of two caliper readings, name the second cross_{name}."
                * name.startswith("dbh_")
            )
        mapping[name] = value
    return mapping


def _with_flags(command: Callable[..., None], flags: dict[str, Any]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*arguments: Any, **named: Any) -> None:
        from jfm.io.options import ReadOptions

        given = {name: named.pop(f"read_{name}", None) for name in flags}
        given |= {name: _mapping(given[name] or [], usage) for name, usage in _PAIRS.items() if name in given}
        options = ReadOptions(**{name: value for name, value in given.items() if value})
        command(*arguments, **named, options=options)

    parameters = [each for each in inspect.signature(command).parameters.values() if each.name != "options"]
    parameters += [
        inspect.Parameter(
            f"read_{name}",
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name in ("all_plots", "skip_incomplete") else None,
            annotation=annotation,
        )
        for name, annotation in flags.items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    del run.__wrapped__
    return run


def announced(inventory: "Inventory") -> "Inventory":
    """The inventory, once the user has been told how it was read."""
    from jfm.io.inventory.summary import describe

    print(describe(inventory), file=sys.stderr)
    return inventory


def table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add --column, --encoding, --decimal, --date-order and --sheet."""
    return _with_flags(command, _TABLE)


def inventory_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags of `table_flags`, and those that only an inventory needs."""
    return _with_flags(command, _INVENTORY)
