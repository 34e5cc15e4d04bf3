"""Draws of what the data say nothing of, from the prior model or the default one."""

from dataclasses import fields

import numpy as np

from jfm.errors import InputError
from jfm.forest.model import Model, default_model
from jfm.forest.spec import Spec
from jfm.inference.priors import VARIANCE_PRIORS
from jfm.inference.sampling.nuts import Sampler
from jfm.models.forest.sprouting import Regrowth

REGROWTH = tuple(each.name for each in fields(Regrowth))


def flat_draws(model: Model, name: str) -> np.ndarray:
    values = model.posterior[name].to_numpy().astype(float)
    return values.reshape(-1, *values.shape[2:])


def as_chains(draws: dict[str, np.ndarray], sampler: Sampler) -> dict[str, np.ndarray]:
    """Another model's draws, shuffled into this one's chains."""
    count, shape = len(next(iter(draws.values()))), (sampler.chains, sampler.draws)
    rng = np.random.default_rng(sampler.seed)
    chosen = rng.permutation(rng.permutation(count)[np.arange(np.prod(shape)) % count]).reshape(shape)
    return {name: values[chosen] for name, values in draws.items()}


def _donors(spec: Spec, donor: Spec) -> tuple[list[int], np.ndarray]:
    """The donor's guild that stands for each of `spec`, and how many of the donor's guilds it takes in."""
    if spec.guilds == donor.guilds:
        return list(range(len(spec.guilds))), np.ones(len(spec.guilds))
    pairs = zip(spec.guilds, spec.guild_likes, strict=True)
    names = [own if own in donor.guilds else like for own, like in pairs]
    merged = [like for own, like in zip(donor.guilds, donor.guild_likes, strict=True) if own not in names]
    return [donor.guilds.index(name) for name in names], np.array([1.0 + merged.count(x) for x in names])


def _rescaled(coefficients: np.ndarray, equation: str, spec: Spec, donor: Spec) -> None:
    """Another scaling is a linear change of a term with one factor, and no simple change of a product."""
    terms = donor.terms(equation)
    for (name, centre, unit), (_, new_centre, new_unit) in zip(donor.scales, spec.scales, strict=True):
        if (centre, unit) != (new_centre, new_unit) and any(name in term for term in terms if len(term) > 1):
            raise InputError(
                f"These plots show no {equation}, and it cannot be borrowed with {name} rescaled."
            )
        if (name,) in terms:
            column = coefficients[..., terms.index((name,))]
            coefficients[..., terms.index(())] += column * (new_centre - centre) / unit
            column *= new_unit / unit


def borrowed_equation(
    spec: Spec, equation: str, earlier: Model | None
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The equation's terms, and the draws of its coefficients and spreads."""
    donor = earlier if earlier and equation in earlier.equations else default_model()
    guilds, merged = _donors(spec, donor.spec)
    draws = {equation: flat_draws(donor, equation)[:, guilds]}
    for name, spread in VARIANCE_PRIORS[equation].items():
        known = name in donor.posterior
        draws[name] = flat_draws(donor, name) if known else np.full(len(draws[equation]), spread.median)
    if equation == "recruitment":
        draws["recruitment_sd"] = flat_draws(donor, "recruitment_sd")[:, guilds] * merged
    elif equation != "mortality":
        draws[equation][..., donor.spec.terms(equation).index(())] += np.log(merged)
    _rescaled(draws[equation], equation, spec, donor.spec)
    texts = list(getattr(donor.spec, equation))
    return texts if spec.guilds == donor.spec.guilds else [x.partition("@")[0].strip() for x in texts], draws


def borrowed_regrowth(earlier: Model | None) -> dict[str, np.ndarray]:
    donor = earlier if earlier and earlier.spec.regrowth else default_model()
    return {name: flat_draws(donor, name) for name in REGROWTH}
