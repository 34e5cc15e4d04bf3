"""Normal priors on one equation's parameters: partial pooling across guilds, or an earlier model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logit

from jfm.forest.model import Model
from jfm.forest.predictors import CLIMATIC, OF_SIZE, SITE_COLUMNS, SPECIES_EFFECTS
from jfm.forest.spec import Spec
from jfm.inference.gmm import LaplaceApproximation
from jfm.inference.sampling.mode import Matrix, Normal
from jfm.models.forest.terms import Term


class Link(NamedTuple):
    forward: Callable
    inverse: Callable


_POSITIVE = Link(jnp.exp, np.log)
_OVER_ONE = Link(lambda x: 1 + jnp.exp(x), lambda x: np.log(np.maximum(x - 1, 1e-3)))
_SHARE = Link(jax.nn.sigmoid, logit)


class VariancePrior(NamedTuple):
    """A parameter of variation: its prior median, and its prior SD on the scale of its link."""

    link: Link
    median: float
    sd: float


def _sharing(rate: str) -> dict[str, VariancePrior]:
    wide = ("region_share", "county_share", "region_spell_share", "county_spell_share")
    shares = {f"{rate}_{name}": VariancePrior(_SHARE, 0.1, 0.6) for name in wide}
    return shares | {
        f"{rate}_site_share": VariancePrior(_SHARE, 0.4, 0.5),
        f"{rate}_memory": VariancePrior(_SHARE, 0.75, 0.5),
    }


VARIANCE_PRIORS: dict[str, dict[str, VariancePrior]] = {
    "growth": {
        "growth_residual_sd": VariancePrior(_POSITIVE, 0.2, 0.7),
        "growth_plot_sd": VariancePrior(_POSITIVE, 0.2, 0.3),
        "growth_spell_sd": VariancePrior(_POSITIVE, 0.15, 0.3),
        **_sharing("growth"),
    },
    "mortality": {
        "mortality_plot_sd": VariancePrior(_POSITIVE, 0.3, 0.3),
        "mortality_spell_shape": VariancePrior(_OVER_ONE, 5.0, 0.5),
        "disturbance_chance": VariancePrior(_SHARE, 0.03, 0.5),
        "disturbance_ratio": VariancePrior(_OVER_ONE, 6.0, 0.3),
        **_sharing("mortality"),
    },
    "recruitment": {},
    "ingrowth": {"ingrowth_shape": VariancePrior(_OVER_ONE, 2.0, 0.4)},
    "saplings": {},
}


class Scale(NamedTuple):
    """The prior mean and SD of an equation's constant, and the SD of a term's mean over guilds."""

    constant: float
    constant_sd: float
    term_sd: float


_SCALES = {
    "linear growth": Scale(0.3, 0.3, 0.1),
    "log growth": Scale(-1.3, 0.7, 0.3),
    "mortality": Scale(-2.1, 0.6, 0.2),
    "recruitment": Scale(-1.5, 1.0, 0.4),
    "ingrowth": Scale(0.0, 2.0, 0.6),
    "saplings": Scale(1.5, 2.0, 0.6),
}
# A few plots in one place must not be free to say anything at all about other climates.
_CLIMATE_SHRINKAGE = 0.4
# What plots show too little of, and a long forecast or another site is made of: a mean and a shrinkage each.
# docs/equations.md gives the grounds.
_ASSUMED: dict[tuple[str, Term], tuple[float, float]] = {
    ("mortality", ("crowding",)): (0.45, 0.05),
    ("mortality", ("thinning",)): (0.45, 0.02),
    ("mortality", ("large",)): (0.08, 0.3),
    ("mortality", ("drought", "warmth")): (0.06, 0.1),
    ("log growth", ("drought", "warmth")): (-0.05, 0.07),
    # The surface is fitted to the same trees, which would therefore make too much of it.
    ("log growth", ("locality",)): (0.1, 0.003),
    ("linear growth", ("locality",)): (0.03, 0.003),
    ("log growth", ("log_site_index",)): (0.12, 0.1),
    ("linear growth", ("log_site_index",)): (0.035, 0.1),
}
# How far a user's forest may depart from an earlier model's, in units of the term SD: in level, in how rates
# change with a tree's size and place, and in how they change with the stand, which few plots show badly.
_DEPARTURE_OF_LEVEL, _DEPARTURE_OF_SHAPE, _DEPARTURE_OF_STAND = 1.2, 0.5, 0.1
_DEPARTURE_OF_SPREAD = 0.25
_OF_THE_SITE = {*CLIMATIC, *SITE_COLUMNS, *SPECIES_EFFECTS, "north", "south", "log_site_index", "locality"}


@dataclass(frozen=True)
class ParameterIndex:
    """One equation's parameters as a vector: its free coefficients, then its spreads on their links."""

    equation: str
    kind: str
    groups: tuple[str, ...]
    terms: tuple[Term, ...]
    cells: tuple[tuple[int, int], ...]

    @staticmethod
    def of(spec: Spec, equation: str) -> "ParameterIndex":
        cells = tuple((int(group), int(term)) for group, term in np.argwhere(spec.applies(equation)))
        kind = f"{spec.growth_link} growth" if equation == "growth" else equation
        kind = "ingrowth" if (equation, spec.recruitment_link) == ("recruitment", "log") else kind
        return ParameterIndex(equation, kind, spec.guilds, spec.terms(equation), cells)

    @cached_property
    def labels(self) -> list[tuple[Term | str, str]]:
        """The term or spread of each entry, and its guild."""
        labels: list[tuple[Term | str, str]] = [(self.terms[k], self.groups[g]) for g, k in self.cells]
        return labels + [(name, "") for name in VARIANCE_PRIORS[self.equation]]

    def places(self, key: Term | str) -> list[int]:
        return [place for place, (own, _) in enumerate(self.labels) if own == key]

    def of_coefficients(self, normal: Normal) -> Normal:
        return normal.part(slice(len(self.cells)))

    def pack(self, model: Model) -> dict[tuple[Term | str, str], Float[np.ndarray, " draw"]]:
        """The draws of each label that the model has."""
        values = model.posterior[self.equation].to_numpy().astype(float)
        columns = list(values.reshape(-1, *values.shape[2:])[:, *np.array(self.cells).T].T)
        return dict(zip(self.labels, columns, strict=False)) | {
            (name, ""): prior.link.inverse(model.posterior[name].to_numpy().astype(float).ravel())
            for name, prior in VARIANCE_PRIORS[self.equation].items()
            if name in model.posterior
        }


def _term_sd(index: ParameterIndex, term: Term) -> float:
    usual = _CLIMATE_SHRINKAGE if set(term) & set(CLIMATIC) else 1
    return _SCALES[index.kind].term_sd * _ASSUMED.get((index.kind, term), (0, usual))[1]


def _exchangeable(covariance: Matrix, places: list[int], shared_sd: float, own_sd: float) -> None:
    covariance[np.ix_(places, places)] += shared_sd**2 + own_sd**2 * np.eye(len(places))


def pooled_prior(index: ParameterIndex, between: dict[Term, float] | None = None) -> Normal:
    """Coefficient = the term's mean + the guild's departure, with SD `between` guilds for each term."""
    size, scale = len(index.labels), _SCALES[index.kind]
    prior = Normal(np.zeros(size), np.zeros((size, size)))
    for term in index.terms:
        places, sd = index.places(term), _term_sd(index, term)
        prior.mean[places] = _ASSUMED.get((index.kind, term), (0, 1))[0] if term else scale.constant
        own = (between or {}).get(term, sd / 2)
        _exchangeable(prior.covariance, places, sd if term else scale.constant_sd, own)
    for name, usual in VARIANCE_PRIORS[index.equation].items():
        prior.mean[index.places(name)] = usual.link.inverse(usual.median)
        _exchangeable(prior.covariance, index.places(name), usual.sd, 0)
    return prior


def learn_pooling(index: ParameterIndex, likelihood: LaplaceApproximation) -> Normal:
    """The pooled prior with each SD between guilds estimated (empirical Bayes).

    Fixing these SDs, not sampling them, spares NUTS the funnels that make hierarchical models slow. One
    imagined guild keeps each near its starting value.
    """
    start = {term: _term_sd(index, term) / 2 for term in index.terms if (index.kind, term) not in _ASSUMED}
    between = dict(start)
    for _ in range(12):
        prior = index.of_coefficients(pooled_prior(index, between))
        precision = np.linalg.inv(prior.covariance)
        covariance = np.linalg.inv(likelihood.information + precision)
        pull = (
            precision
            @ covariance
            @ (likelihood.score + likelihood.information @ (likelihood.at - prior.mean))
        )
        gain = pull**2 + ((precision @ covariance) * precision).sum(1) - np.diag(precision)
        for term, sd in between.items():
            squares = sd**2 + sd**4 * gain[index.places(term)]
            between[term] = math.sqrt((squares.sum() + start[term] ** 2) / (len(squares) + 1))
    return pooled_prior(index, between)


def _departure(index: ParameterIndex, term: Term) -> float:
    if set(term) & _OF_THE_SITE or ((index.kind, term) in _ASSUMED and not set(term) & set(OF_SIZE)):
        return 0.02 * _term_sd(index, term)
    shape = _DEPARTURE_OF_SHAPE if set(term) <= set(OF_SIZE) else _DEPARTURE_OF_STAND
    return _SCALES[index.kind].term_sd * (shape if term else _DEPARTURE_OF_LEVEL)


def earlier_prior(index: ParameterIndex, earlier: Model, widening: float = 1) -> Normal:
    """An earlier posterior, widened because this is another forest. New terms take the pooled prior."""
    mean, covariance = pooled_prior(index)
    if index.equation not in earlier.equations:
        return Normal(mean, covariance)
    old = ParameterIndex.of(earlier.spec, index.equation).pack(earlier)
    # How patchy new trees are depends above all on the size of the plots, so it does not carry over.
    old.pop(("ingrowth_shape", ""), None)
    known = np.array([label in old for label in index.labels])
    draws = np.array([old[label] for label in index.labels if label in old])
    departure = np.zeros((len(known), len(known)))
    for term in index.terms:
        # Guilds differ in level, but a few sites cannot show a curve of its own for each.
        own = 0.5 / max(widening, 1) if term else 0.5
        _exchangeable(departure, index.places(term), _departure(index, term), _departure(index, term) * own)
    departure *= widening**2
    for name in VARIANCE_PRIORS[index.equation]:
        _exchangeable(departure, index.places(name), 0, _DEPARTURE_OF_SPREAD * max(widening, 1))
    covariance *= np.outer(~known, ~known)
    covariance[np.ix_(known, known)] = np.cov(draws, bias=True) + departure[np.ix_(known, known)]
    # Coefficients and spreads are fitted to different sums, so any correlation in the draws is chance.
    free = np.arange(len(known)) < len(index.cells)
    mean[known] = draws.mean(1)
    return Normal(mean, covariance * np.equal.outer(free, free))
