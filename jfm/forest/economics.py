"""Prices, costs and the volume equation that they apply to."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.forest.model import Model
from jfm.forest.tables import PRINTED_VOLUME
from jfm.forest.timber.products import Limit
from jfm.io.systems import to_metric
from jfm.models.forest.volume import FittedVolume, PrintedVolume

AMOUNTS = (
    "discount_rate",
    "cost_per_m3",
    "cost_per_entry",
    "cost_per_seedling",
    "carbon_price",
    "price_trend",
)
LIMITS = ("sawtimber_dbh", "sawtimber_top", "pulpwood_dbh")
USUAL_PRICE_RISK = 0.2
"""Seven of Missouri's sawlog prices changed by 0.30 a year in 2014 to 2016, as the root mean square of
logarithms. That is a spread of 0.21 about a level (Missouri Timber Price Trends 25(3) and 26(3))."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Economics:
    """How a stand is valued. Under `units="us"`, diameters are in inches and `cost_per_entry` is for an acre.

    prices: "table-3-1" or "table-4-1" (Ma 2016, 2015 dollars), "missouri-2016", or a table by species and
        product or by group and size.
    discount_rate, price_trend: real, a year: 0.03 is 3%.
    price_risk: the relative SD of prices about their trend. By default it is 0.2, or 0 without noise.
    cost_per_m3, cost_per_ft3, cost_per_entry: what harvesting costs beyond stumpage, by volume and for a
        hectare.
    cost_per_seedling: what planting costs, for each seedling.
    salvage_price: the share of their usual price that salvaged trees fetch.
    carbon_price: paid for each tonne of CO₂ stored, and paid back when it is lost. It counts in `npv`.
    volume: "fitted", the model's own equation, or "table-a7", the paper's.
    sawtimber_dbh, sawtimber_top, pulpwood_dbh: the smallest sawtimber tree, sawlog and pulpwood tree, cm.
        Give one diameter, or a pair for hardwoods and softwoods. By default they are FIA's.
    """

    prices: str | Path | pd.DataFrame = "table-3-1"
    discount_rate: float = 0.03
    price_trend: float = 0.0
    price_risk: float | None = None
    cost_per_m3: float = 0.0
    cost_per_ft3: float = 0.0
    cost_per_entry: float = 0.0
    cost_per_seedling: float = 0.0
    salvage_price: float = 0.5
    carbon_price: float = 0.0
    volume: str = "fitted"
    sawtimber_dbh: Limit = None
    sawtimber_top: Limit = None
    pulpwood_dbh: Limit = None

    def __post_init__(self) -> None:
        for name in (*AMOUNTS[:-1], "cost_per_ft3"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be zero or more, not {getattr(self, name)}.")
        if self.discount_rate >= 1:
            raise InputError(f"discount_rate is {self.discount_rate}. Give a fraction: 0.03 for 3%.")
        if not -0.1 <= self.price_trend <= 0.1:
            raise InputError(f"price_trend is {self.price_trend}. Give from -0.1 to 0.1: 0.01 for 1% a year.")
        if self.price_risk is not None and not 0 <= self.price_risk <= 0.5:
            raise InputError(f"price_risk is {self.price_risk}. Give from 0 to 0.5: 0.2 for an SD of 20%.")
        if not 0 <= self.salvage_price <= 1:
            raise InputError(f"salvage_price is {self.salvage_price}. Give a share: 0.5 for half the price.")
        if self.cost_per_m3 and self.cost_per_ft3:
            raise InputError("cost_per_m3 and cost_per_ft3 are the same cost. Give one.")
        if self.volume not in ("fitted", "table-a7"):
            raise InputError(f"volume must be fitted or table-a7, not {self.volume!r}.")
        for name in LIMITS:
            object.__setattr__(self, name, _limit(name, getattr(self, name)))

    def amounts(self) -> dict[str, float]:
        by_volume = self.cost_per_m3 + to_metric(self.cost_per_ft3, "$/m³", "us")
        return {name: getattr(self, name) for name in AMOUNTS} | {"cost_per_m3": by_volume}

    def in_metric(self, units: str) -> "Economics":
        """With the amounts that were given in `units` converted. A name that has its unit keeps it."""
        limits = {name: getattr(self, name) for name in LIMITS if getattr(self, name) is not None}
        converted: dict[str, Any] = {name: to_metric(np.array(x), "cm", units) for name, x in limits.items()}
        return replace(self, cost_per_entry=to_metric(self.cost_per_entry, "$/ha", units), **converted)


def _limit(name: str, given: Any) -> Limit:
    """From a number, a pair, or text such as 12/10."""
    if given is None:
        return None
    try:
        values = np.array(given.split("/") if isinstance(given, str) else given, float).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) not in (1, 2) or not ((values > 0) & (values < math.inf)).all():
        raise InputError(
            f"{name} is {given!r}. Give a diameter, or one for hardwoods and one for softwoods, as in 12/10."
        )
    return float(values[0]) if len(values) == 1 else (float(values[0]), float(values[1]))


def volume_equation(model: Model, economics: Economics) -> FittedVolume | PrintedVolume:
    if economics.volume == "fitted":
        height, onset, reach = (model.volume[name].to_numpy() for name in ("height", "onset", "reach"))
        return FittedVolume(height[model.spec.guild_groups], onset, reach)
    warn(
        "Table A7's volume equation gives a 5 cm sapling more wood than a 20 cm tree, and white oaks too "
        "little. Volumes and money from it are for comparison with the paper only."
    )
    return PrintedVolume(np.array([PRINTED_VOLUME[like] for like in model.spec.guild_likes]).T)
