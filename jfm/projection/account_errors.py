"""What is uncertain in the accounts: the volume and biomass equations, and future prices."""

import numpy as np

from jfm.forest.economics import USUAL_PRICE_RISK
from jfm.forest.model import Model
from jfm.forest.timber.equations import shipped
from jfm.models.forest.timber import Errors
from jfm.projection.settings import Settings

# An assumption: the years in which a departure of prices from their trend fades to 1/e.
_PRICE_MEMORY = 5.0


def account_sds(settings: Settings, model: Model) -> dict[str, float]:
    """The relative SD of volume, biomass and prices. Models of format 1 have none, nor runs without noise."""
    usual, risk = settings.noise and model.has_levels, settings.economics.price_risk
    sds = {name: usual * sd for name, sd in (shipped().errors | {"prices": USUAL_PRICE_RISK}).items()}
    return sds if risk is None else sds | {"prices": risk}


def account_errors(settings: Settings, model: Model, draws: int, last_year: int) -> Errors:
    """A set of factors for each posterior draw, which all stands and scenarios of a member share.

    Draws come in opposite pairs, so that they leave the mean alone, and the first pair has no error, so that
    a run of one member shows the equations as they are. A longer run begins with the same prices.
    """
    sds, rng = account_sds(settings, model), np.random.default_rng([settings.seed, 3])
    scores = np.repeat(rng.standard_normal((3 + last_year, (draws + 1) // 2)), 2, axis=1)[:, :draws]
    scores *= (-1) ** np.arange(draws) * (np.arange(draws) > 1)
    prices, kept = scores[2:], np.exp(-1 / _PRICE_MEMORY)
    prices[0] = 0
    for year in range(1, len(prices)):
        prices[year] = kept * prices[year - 1] + np.sqrt(1 - kept**2) * prices[year]
    parts = {"volume": scores[0], "biomass": scores[1], "prices": prices}
    return Errors(**{name: 1 + np.tanh(sds[name] * values) for name, values in parts.items()})
