"""Metric or US units, at the edge: for values that users give, and for tables that they read.

Every function takes a value's metric unit, as results spell it, and the system that the user chose.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jfm.errors import InputError
from jfm.io import units as exact

if TYPE_CHECKING:
    import pandas as pd

SYSTEMS = ("metric", "us")
TONNES_PER_TON = 2 * exact.KG_PER_POUND

# The US unit of each part of a unit, and how many of it make the metric one. CO₂e is traded by the
# tonne in the United States too.
_PARTS = {
    "cm": ("in", 1 / exact.CM_PER_INCH),
    "mm": ("in", 0.1 / exact.CM_PER_INCH),
    "m": ("ft", 1 / exact.M_PER_FOOT),
    "m²": ("ft²", 1 / exact.M2_PER_FT2),
    "m³": ("ft³", 1 / exact.M3_PER_FT3),
    "ha": ("acre", exact.ACRES_PER_HA),
    "t": ("tons", 1 / TONNES_PER_TON),
    "t C": ("tons C", 1 / TONNES_PER_TON),
    "green t": ("green tons", 1 / TONNES_PER_TON),
    "t CO₂e": ("tonnes CO₂e", 1.0),
}
CLASS_WIDTHS = {"metric": ("dbh_class_cm", 5, 5.0), "us": ("dbh_class_in", 2, 2 * exact.CM_PER_INCH)}
"""The column of diameter classes, and their width in its unit and in cm."""
# How a column's name ends in each system, and its unit. Longer endings come first.
_ENDINGS = (
    ("_m2_ha", "_ft2_acre", "m²/ha"),
    ("_m3_ha", "_ft3_acre", "m³/ha"),
    ("_t_ha", "_tons_acre", "t/ha"),
    ("_per_m3", "_per_ft3", "/m³"),
    ("_per_ha", "_per_acre", "/ha"),
    ("_ha", "_acres", "ha"),
    ("_cm", "_in", "cm"),
    ("_mm", "_in", "mm"),
    ("_m", "_ft", "m"),
)


def check_units(units: str) -> str:
    if (name := str(units).strip().lower()) not in SYSTEMS:
        raise InputError(f"units must be metric or us, not {units!r}.")
    return name


def _converted(unit: str, units: str) -> tuple[str, float]:
    if check_units(units) == "metric":
        return unit, 1.0
    bare = unit.removesuffix(" a year")
    parts = [_PARTS.get(part, (part, 1.0)) for part in bare.split("/")]
    factor = parts[0][1]
    for _, divisor in parts[1:]:
        factor /= divisor
    return "/".join(name for name, _ in parts) + unit[len(bare) :], factor


def unit_in(unit: str, units: str) -> str:
    """The name of a unit: "m²/ha" is "ft²/acre" in US units. Units that both systems share stay."""
    return _converted(unit, units)[0]


def from_metric(value: Any, unit: str, units: str) -> Any:
    """A number or an array in `unit`, for showing."""
    factor = _converted(unit, units)[1]
    return value if factor == 1 or value is None else value * factor


def to_metric(value: Any, unit: str, units: str) -> Any:
    """What a user gave for a flag whose metric unit is `unit`. None stays None."""
    factor = _converted(unit, units)[1]
    return value if factor == 1 or value is None else value / factor


def quantity(value: float, unit: str, units: str) -> str:
    """A metric amount in words. Diameters are whole, as a crew measures them."""
    shown, name = from_metric(value, unit, units), unit_in(unit, units)
    text = f"{shown:,.0f}" if abs(shown) >= 100 or unit == "cm" else f"{round(shown, 1 if unit else 2):g}"
    return f"${text}{name[1:]}" if name[:1] == "$" else f"{text}{' ' * (name not in ('', '%'))}{name}"


def convert_table(
    table: "pd.DataFrame", units: str, columns: Mapping[str, str] | None = None, by_row: Sequence[str] = ()
) -> "pd.DataFrame":
    """A metric table in `units`.

    A column whose name ends in its unit is converted and renamed: volume_m3_ha becomes volume_ft3_acre.
    `columns` gives the unit of others, which keep their names. Those of `by_row` are in the unit that the
    table's column `unit` gives for each row, and that column is converted too.
    """
    if check_units(units) == "metric":
        return table
    table, names = table.copy(), {}
    for name in table.columns:
        ending = next((each for each in _ENDINGS if str(name).endswith(each[0])), None)
        if name in (columns or {}):
            table[name] = from_metric(table[name], (columns or {})[name], units)
        elif ending and table[name].dtype.kind in "fiu":
            table[name] = from_metric(table[name], ending[2], units)
            names[name] = str(name).removesuffix(ending[0]) + ending[1]
    if by_row:
        factors = table["unit"].map(lambda unit: from_metric(1.0, unit, units)).astype(float)
        table = table.assign(**{name: table[name] * factors for name in by_row})
        table["unit"] = table["unit"].map(lambda unit: unit_in(unit, units))
    return table.rename(columns=names)


def diameter_class(dbh_cm: Any, width_cm: float) -> Any:
    """The number of the class whose middle is nearest. A tree on an edge goes up, as crews round it."""
    return (dbh_cm / width_cm + 0.5 + 1e-6).astype(int)
