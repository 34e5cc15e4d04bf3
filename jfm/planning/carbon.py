"""A carbon project: what one way of managing stores over a baseline, and the price at which that pays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jfm.errors import InputError, recorded_warnings, warn
from jfm.io.kinds import InventoryLike, PlotsLike
from jfm.models.forest.money import CO2_PER_CARBON
from jfm.planning.evaluation.appraisal import mean_and_error
from jfm.projection.forecast import Forecast
from jfm.projection.project import project
from jfm.projection.settings import Choice, Planned, ScenarioSettings, Settings, takes

UNIT = "t CO₂e/ha"
# What a carbon price pays for in a forecast.
_POOLS = ("carbon_total", "carbon_coarse_roots", "carbon_products")
_MONEY = ("timber_npv", "standing_value")


@dataclass(frozen=True, eq=False, repr=False)
class CarbonProject:
    """The result of `carbon_project`. Tables are metric, and cover the area-weighted mean of the stands.

    table: t CO₂e/ha over the baseline by climate, fire and year: mean, se, q05, q50, q95, and `assured`,
        which is reached with the stated probability. `lasting` is reached in that year and all later ones.
    members: the same difference for each member.
    prices: by climate and fire, the present value of the timber given up, and the carbon price ($/t CO₂e)
        that makes up for it, with their standard errors. `price` keeps the carbon for good. `price_if_sold`
        sells the extra timber in the last year, and pays all the credits back.
    forecast: both regimes, under the labels "project" and "baseline".
    """

    table: pd.DataFrame
    members: pd.DataFrame
    prices: pd.DataFrame
    forecast: Forecast
    info: dict[str, Any]

    def __repr__(self) -> str:
        last = self.table[self.table["year"] == self.table["year"].max()]
        return f"<jfm.CarbonProject: {last['mean'].mean():,.4g} {UNIT} over {self.info['baseline']}>"


def _price(cost: np.ndarray, tonnes: np.ndarray) -> tuple[float, float]:
    """The ratio of two means, and its standard error, if the project clearly stores more."""
    gain, gain_se = mean_and_error(tonnes)
    if gain <= 2 * gain_se or gain <= 0:
        return np.nan, np.nan
    price = cost.mean() / gain
    return max(price, 0.0), mean_and_error(cost - price * tonnes)[1] / gain


def _label(harvest: Any) -> str:
    return (
        "a table"
        if isinstance(harvest, pd.DataFrame)
        else "a plan"
        if hasattr(harvest, "table")
        else str(harvest)
    )


@takes(ScenarioSettings)
def carbon_project(
    inventory: InventoryLike,
    plots: PlotsLike = None,
    *,
    baseline: Choice | Planned,
    probability: float = 0.9,
    progress: bool = False,
    **settings: Unpack[ScenarioSettings],
) -> CarbonProject:
    """The carbon that `harvest`, by default none, stores over `baseline`, member by member.

    It counts the four pools, coarse roots and wood products. Both regimes meet the same draws and fires.

    Args:
        baseline: what would be cut without the project: any one harvest that `project` takes.
        probability: with which the assured amount is reached.
    """
    chosen = Settings.of(settings)
    regimes: dict[str, Any] = {"project": chosen.harvest, "baseline": baseline}
    if any(isinstance(each, list | tuple | dict) for each in regimes.values()):
        raise InputError("A carbon project has one harvest and one baseline. Run it again for each other.")
    if not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, such as 0.9, not {probability!r}.")
    if chosen.members < 2:
        raise InputError("A carbon project needs two members or more, to say how sure it is.")
    given: Any = {**settings, "harvest": regimes, "metrics": [*_POOLS, *_MONEY], "sampled": False}
    with recorded_warnings() as notes:
        if chosen.sampled:
            warn("The plots' sampling error is not in a carbon project's amounts, which are for these plots.")
        forecast = project(inventory, plots, by_stand=False, keep_state=False, progress=progress, **given)
        paths = forecast.in_units("metric").members.astype(float)
        if paths.sizes["year"] <= chosen.years or paths.sizes["member"] < chosen.members:
            raise InputError("There are too many members to keep every year of each. Ask for fewer.")
        extra = paths.sel(harvest="project", drop=True) - paths.sel(harvest="baseline", drop=True)
        stored = (CO2_PER_CARBON * extra[list(_POOLS)].to_array().sum("variable")).stack(
            case=("climate", "fire")
        )
        discount = (1 + chosen.economics.discount_rate) ** -np.arange(chosen.years + 1.0)
        tables, prices = [], []
        for climate, fire in stored["case"].to_numpy():
            case, tonnes = {"climate": climate, "fire": fire}, stored.sel(case=(climate, fire)).to_numpy()
            lasting = np.minimum.accumulate(tonnes[::-1])[::-1]
            numbers = [
                *mean_and_error(tonnes),
                *np.quantile(tonnes, [0.05, 0.5, 0.95, 1 - probability], axis=1),
            ]
            columns = dict(zip(("mean", "se", "q05", "q50", "q95", "assured"), numbers, strict=True))
            columns["lasting"] = np.quantile(lasting, 1 - probability, axis=1)
            tables.append(pd.DataFrame(case | {"year": stored["year"].to_numpy()} | columns))
            earned, standing = (extra[name].sel(case).to_numpy()[-1] for name in _MONEY)
            credits = discount[1:] @ np.diff(tonnes, axis=0)
            sold = _price(-earned - discount[-1] * standing, credits - discount[-1] * tonnes[-1])
            prices.append((climate, fire, *mean_and_error(-earned), *_price(-earned, credits), *sold))
            if np.isnan(prices[-1][4]):
                warn(
                    f"Under {climate} and the fire regime {fire}, the project stores no more than its "
                    "baseline."
                )
    money = ["cost_per_ha", "cost_se_per_ha", "price", "price_se", "price_if_sold", "price_if_sold_se"]
    by_member = stored.unstack("case").transpose("climate", "fire", "year", "member").rename("co2e")
    asked = {"harvest": _label(chosen.harvest), "baseline": _label(baseline), "probability": probability}
    return CarbonProject(
        pd.concat(tables, ignore_index=True),
        by_member.to_dataframe().reset_index(),
        pd.DataFrame(prices, columns=["climate", "fire", *money]),
        forecast,
        forecast.info | asked | {"warnings": notes},
    )
