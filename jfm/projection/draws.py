"""The posterior draws of a run, with draws of what no fit can tell."""

import functools
from dataclasses import fields

import numpy as np
from jaxtyping import Float

from jfm.forest.economics import USUAL_PRICE_RISK
from jfm.forest.model import Model
from jfm.forest.observations.plot_effects import RATES
from jfm.forest.timber.equations import shipped
from jfm.models.forest.nested_effects import NestedEffects
from jfm.models.forest.random_effects import VarianceComponents
from jfm.models.forest.sprouting import Regrowth
from jfm.models.forest.timber import Errors
from jfm.projection.members import Draws
from jfm.projection.settings import Settings

# How far the char of a real burn is from the height named, as the SD of its logarithm.
_CHAR_SD = 0.25
# An assumption: how wrong the fitted effect of a degree may be, in the logarithms of growth and mortality.
_WARMING_SD = (0.05, 0.1)
# An assumption: the years in which a departure of prices from their trend fades to 1/e.
_PRICE_MEMORY = 5.0


def posterior_values(model: Model, name: str, seed: int) -> Float[np.ndarray, "... draw"]:
    """One parameter's draws in an order set by the seed, so that a few members span the whole posterior."""
    values = model.posterior[name].to_numpy()
    flat = values.reshape(-1, *values.shape[2:])
    return np.moveaxis(flat[np.random.default_rng(seed).permutation(len(flat))], 0, -1)


def _climate_transfer(
    model: Model, share: float | None, shares: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """See `Normals`. `shares` are uniform draws, and `scores` normal ones."""
    fixed = model.conventions.climate_share
    if share is not None or fixed is not None:
        shares = np.full_like(shares, fixed if share is None else share)
    warms = model.predictors & ({"warmth", "temperature"} if model.custom_rates else {"warmth"})
    errors = np.array(_WARMING_SD)[:, None] * scores * (fixed is None and bool(warms))
    return np.concatenate([shares, shares[:2] * errors])


def posterior_draws(model: Model, seed: int, climate_share: float | None = None) -> Draws:
    last = functools.partial(posterior_values, model, seed=seed)
    variation = VarianceComponents(**{each.name: last(each.name) for each in fields(VarianceComponents)})
    nested = regrowth = None
    if model.conventions.nested_effects:
        nested = NestedEffects(
            *(np.stack([last(f"{rate}_{x.name}") for rate in RATES]) for x in fields(NestedEffects))
        )
    if model.spec.regrowth:
        regrowth = Regrowth(*(last(each.name) for each in fields(Regrowth)))
    rng, count = np.random.default_rng([seed, 1]), len(variation.growth_plot_sd)
    shares, scores = rng.random((3, count)), rng.standard_normal((3, count))
    return Draws(
        coefficients={name: last(name).swapaxes(0, 1) for name in model.equations},
        leaves={
            name: {x: last(f"{name}.{x}") for x in own.fitted} for name, own in model.custom_rates.items()
        },
        number=np.arange(count),
        recruitment_sd=last("recruitment_sd"),
        variation=variation,
        transfer=_climate_transfer(model, climate_share, shares, scores[1:]),
        char=np.exp(_CHAR_SD * scores[0]),
        nested=nested,
        regrowth=regrowth,
    )


def account_sds(settings: Settings, model: Model) -> dict[str, float]:
    """The relative SD of volume, biomass and prices. A run without noise has none."""
    usual, risk = settings.noise and model.conventions.account_errors, settings.economics.price_risk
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
