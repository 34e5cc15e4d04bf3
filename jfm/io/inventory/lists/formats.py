"""Published formats of tree lists: the columns that give each away, and what their names and codes mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jfm.errors import InputError, warn
from jfm.io.inventory import columns
from jfm.io.tables import cells
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table

_DAYS_TO_1960 = 21_916  # from the spreadsheets' day zero


@dataclass(frozen=True)
class FileFormat:
    """A published format of tree lists, such as ForestGEO's.

    Attributes:
        signs: the table has a column of each of these sets.
        names: jfm's name to the format's, where jfm would not find it.
        hidden: names that mean something else here than they do to jfm.
        published: a pattern for the other columns, which are known to leave the result alone.
        unmeasured: live stems without a diameter are part of the protocol, and no sign of a broken file.
    """

    name: str = ""
    signs: tuple[tuple[str, ...], ...] = ()
    names: Mapping[str, str] = field(default_factory=dict)
    hidden: tuple[str, ...] = ()
    statuses: Mapping[str, str] = field(default_factory=dict)
    published: str = ""
    unmeasured: bool = False

    def knows(self, header: str) -> bool:
        return bool(self.published) and re.fullmatch(self.published, cells.key(header)) is not None


FORESTGEO = FileFormat(
    "ForestGEO",
    signs=(
        ("sp", "mnemonic", "spcode"),
        ("exact_date", "df_status", "gx", "px"),
        ("tag", "tree_id", "stem_id"),
    ),
    names={"sp": "mnemonic"},
    statuses={"g": "dead", "m": "lost", "p": "skip", "prior": "skip", "gone": "dead", "brokenbelow": "dead"},
    published=(
        "(stem)?tag|(tree|stem|dbh|measure|census|species|subspecies|quadrat)id"
        "|quadrat(name)?|[gpql][xy]|[hp]om|stemnumber|largestem"
        "|highhom|(exact)?date|(df|r)?status|(listof)?(codes|tsm)|nostems|countpom|agb|ba"
        "|census|primarystem|family|subspecies|plot(id|name)"
    ),
    unmeasured=True,
)
NEON = FileFormat(
    "NEON",
    signs=(("individual_id",), ("stem_diameter",), ("plant_status", "growth_form")),
    names={"dbh_cm": "stem_diameter", "height_m": "height", "tree": "individual_id"}
    | {"latitude": "decimal_latitude", "longitude": "decimal_longitude", "elevation_m": "elevation"},
    hidden=("point_id",),
    published=".*",
    unmeasured=True,
)
FORMATS = (FORESTGEO, NEON)


def _forestgeo(table: Table) -> Table:
    """A ForestGEO table with its dates and diameters as jfm reads them.

    A file is one census, `date` counts days from 1960, and some sites keep centimetres.
    """
    added = {} if table.find(*columns.CENSUS) else {"census": Column.constant("1", len(table))}
    if not table.find("exact_date") and (col := table.find("date")):
        days = table.column(col)
        texts = [
            str(int(float(text)) + _DAYS_TO_1960) if re.fullmatch(r"\d{4,5}(\.\d+)?", text) else text
            for text in days.texts
        ]
        # 1,800 to 2,500 are years, and from 30,000 on the days are a spreadsheet's.
        if all(2500 < float(old) < 30_000 for old, new in zip(days.texts, texts, strict=True) if old != new):
            added[col] = Column(days.codes, texts)
    table = table.with_columns(table.cells | added)
    if table.find("nostems"):  # a table of trees, whose main stem may change
        table = table.aliased({**dict.fromkeys(columns.STEM), "main_stem": table.find(*columns.STEM)})
    if columns.DBH.find(table) is None and (col := table.find("dbh")):
        try:
            dbh = table.numbers(col, False)
        except InputError:
            return table
        dbh = dbh[dbh > 0]
        # The census starts at 10 mm, so many smaller numbers can only be centimetres.
        unit = "cm" if len(dbh) and np.mean(dbh < 10) > 0.1 and dbh.max() < 450 else "mm"
        if unit == "mm" and not (dbh > 200).any() and not table.find("df_status", "exact_date"):
            return table  # too like any other mapped plot to say
        warn(
            f"{table.name} is a ForestGEO table, and {table.header(col)} is read in {unit}. "
            "If that is wrong, give --set dbh_unit=UNIT."
        )
        table = table.aliased({f"dbh_{unit}": col})
    return table


def recognise(table: Table) -> tuple[Table, FileFormat]:
    """The table under jfm's names, and its format. The user's own --column comes first."""
    found = next((each for each in FORMATS if all(table.find(*names) for names in each.signs)), None)
    if found is None:
        return table, FileFormat()
    names = {
        name: col for name, own in found.names.items() if not table.find(name) and (col := table.find(own))
    }
    if columns.DBH.find(table):
        names.pop("dbh_cm", None)
    table = table.aliased({**dict.fromkeys(found.hidden), **names})
    return (_forestgeo(table) if found is FORESTGEO else table), found
