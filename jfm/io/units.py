"""Exact conversions to metric. Multiply by `A_PER_B` to turn B into A."""

from typing import TypeVar

import numpy as np

CM_PER_INCH = 2.54
M_PER_FOOT = 0.3048
M2_PER_FT2 = M_PER_FOOT**2
M3_PER_FT3 = M_PER_FOOT**3
M2_PER_HA = 10_000.0
FT2_PER_ACRE = 43_560.0
HA_PER_ACRE = FT2_PER_ACRE * M2_PER_FT2 / M2_PER_HA
ACRES_PER_HA = 1 / HA_PER_ACRE
KG_PER_POUND = 0.45359237
M2_HA_PER_FT2_ACRE = M2_PER_FT2 * ACRES_PER_HA
M3_HA_PER_FT3_ACRE = M3_PER_FT3 * ACRES_PER_HA

Value = TypeVar("Value", float, np.ndarray)


def cross_section(dbh_cm: Value) -> Value:
    """A stem's basal area in m²."""
    return np.pi * (dbh_cm / 200) ** 2


def celsius(fahrenheit: Value) -> Value:
    return (fahrenheit - 32) / 1.8
