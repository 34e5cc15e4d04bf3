"""What a file cannot say about itself."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jfm.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read tables. Whatever is left out is detected, and refused if it is ambiguous.

    Attributes:
        columns: jfm's name to the file's header, such as {"dbh_in": "Diam"}.
        encoding: of text files, such as "cp1251".
        decimal: "point" or "comma"; settles numbers like 1,234.
        date_order: "dmy" or "mdy"; settles dates like 01/02/2024.
        sheet: the workbook's sheet, or the database's table.
        constants: inventories only; a value for a column that the files lack, such as {"plot_area_ha": 0.04}.
        species: inventories only; your own code to a species that jfm knows, such as {"WO": "white oak"}.
            The code "*" stands for all that are left, and the species "skip" leaves rows out.
        status: inventories only; your own code to live, dead, cut, lost or skip, such as {"G": "dead"}.
        all_plots: FIA only; keep the plots that the filters of Ma (2016) leave out.
        ignore: headers of columns that are not to be read or asked about. "FILE:COLUMN" is for one table
            only. For a data frame, FILE is the argument that takes it: harvest, prices, climate or scenarios.
        species_table: inventories only; a file of your own species codes and their names.
        visits: inventories only; the year of each visit or file that has only a name, such as {"1": 2010}.
        stands: inventories only; read only these stands, plots or sites from the files.
        skip_incomplete: inventories only; leave out incomplete rows, however many they are.
        reading: inventories only; a reading file to use in place of the one beside the data.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    constants: Mapping[str, float | str] = field(default_factory=dict)
    species: Mapping[str, str | int] = field(default_factory=dict)
    status: Mapping[str, str] = field(default_factory=dict)
    all_plots: bool = False
    ignore: Sequence[str] = ()
    species_table: str | Path | None = None
    visits: Mapping[str, float | str] = field(default_factory=dict)
    stands: Sequence[str] = ()
    skip_incomplete: bool = False
    reading: str | Path | None = None

    def __post_init__(self) -> None:
        for name in ("ignore", "stands"):
            given = getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(map(str, given)))
        object.__setattr__(
            self, "decimal", {".": "point", ",": "comma"}.get(self.decimal or "", self.decimal)
        )
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal is point or comma, not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order is dmy or mdy, not {self.date_order!r}.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown. Give a name such as utf-8 or cp1252."
                ) from None
