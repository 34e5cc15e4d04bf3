"""Settings that were given in US units, in the metric ones that a run uses."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jfm.io.systems import to_metric
from jfm.projection.scenarios.crossing import labelled
from jfm.projection.settings import Settings

# The numbers in a scenario's name that have a unit, by what stands before them.
_AMOUNTS = {r"residual:": "m²/ha", r"plant:[^=+]*=": "/ha", r"-char:": "m"}


def _scaled(unit: str, units: str) -> Callable[[re.Match[str]], str]:
    return lambda found: f"{found[1]}{to_metric(float(found[2]), unit, units):.6f}"


def metric_name(name: Any, units: str) -> Any:
    """A harvest or fire regime such as residual:60 (ft²/acre), with its amounts in metric units."""
    if units == "metric" or not isinstance(name, str) or Path(name).is_file():
        return name
    for before, unit in _AMOUNTS.items():
        name = re.sub(rf"({before})\s*(\d+\.?\d*|\.\d+)", _scaled(unit, units), name, flags=re.IGNORECASE)
    return name


def in_metric(settings: Settings) -> Settings:
    """`lay_out` calls this, so no command converts these itself. Scenarios keep their text as labels."""
    units, economics, carbon = settings.units, settings.economics, settings.carbon
    if units == "metric":
        return settings
    regimes: dict[str, Any] = {
        axis: {label: metric_name(x, units) for label, x in labelled(getattr(settings, axis), axis).items()}
        for axis in ("fire", "harvest")
    }
    stock: Any = carbon.soil_stock
    if isinstance(stock, Mapping):
        stock = {plot: to_metric(value, "t C/ha", units) for plot, value in stock.items()}
    else:
        stock = to_metric(stock, "t C/ha", units)
    return replace(
        settings,
        units="metric",
        economics=economics.in_metric(units),
        carbon=replace(carbon, soil_stock=stock),
        **regimes,
    )
