"""Rates of growth, mortality and recruitment: the built-in linear ones, and those that a user writes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PyTree

from jfm.models.arrays import Array
from jfm.models.forest.growth import diameter_growth
from jfm.models.forest.mortality import death_probability, hazard
from jfm.models.forest.recruitment import recruits
from jfm.models.forest.stand import SizeGrid, Trees, of_kinds
from jfm.models.forest.terms import Scaling, Term, over_rows, scaled, substitute
from jfm.models.fusion import materialize

RATES = ("growth", "mortality", "recruitment")
"""Those that a user can replace."""
LINKS = ("log", "linear", "probit", "tobit")
Scalar = Float[Array, ""]
Predictors = Mapping[str, Any]

# A linearised rate stays within this many units of its mode, on the scale of logarithms.
_FARTHEST = 3.0


class Rate(Protocol):
    """A rate of one tree under one posterior draw, as scalar JAX code.

    `x` maps the names of predictors to their unscaled values, and "guild" to the tree's guild. The result is
    growth in cm a year, a yearly hazard of death, or a guild's recruits in trees/ha a year.
    """

    def __call__(self, x: Predictors, /) -> ArrayLike: ...


class GridPredictors:
    """One year's predictors in every cell. Each array is [row, kind, member], or broadcasts to that.

    site, stand: without the axis of rows. climates: by the part of a change that is effective, and member.
    """

    def __init__(
        self, grid: SizeGrid, site: Predictors, stand: Predictors, climates: Predictors, sizes: Predictors
    ) -> None:
        self.grid, self.site, self.stand, self.climates, self.sizes = grid, site, stand, climates, sizes
        self._scaled: dict[Scaling, list[Predictors]] = {}

    def of_kinds(self, kinds: list[int], site: Predictors) -> "GridPredictors":
        """Those of some kinds, with their own `site`."""

        def narrowed(values: Predictors) -> Predictors:
            return {name: x if name in self.climates else of_kinds(x, kinds) for name, x in values.items()}

        some = GridPredictors(
            self.grid.of_kinds(kinds), site, narrowed(self.stand), self.climates, self.sizes
        )
        some._scaled = {key: [narrowed(stand), sizes] for key, (stand, sizes) in self._scaled.items()}
        return some

    def _under(self, stand: Predictors, climate: int) -> Predictors:
        return {**stand, **{name: jnp.asarray(stand[name])[climate][None] for name in self.climates}}

    def scaled(self, scaling: Scaling, climate: int) -> tuple[Predictors, Predictors]:
        """Those of the stand, and those of each size. Rates with one scaling share the work."""
        if scaling not in self._scaled:
            self._scaled[scaling] = [
                {name: materialize(values) for name, values in scaled(each, scaling).items()}
                for each in ({**self.stand, **self.climates}, self.sizes)
            ]
        stand, sizes = self._scaled[scaling]
        return self._under(stand, climate), sizes

    def unscaled(self, climate: int, by_size: bool) -> Predictors:
        stand, sizes = self.scaled((), climate)
        guild = jnp.array(self.grid.guilds)[:, None]
        whole = {name: x[None] for name, x in {**self.site, **stand, "guild": guild}.items()}
        return {**whole, **sizes} if by_size else whole


def linked(link: str, linear: Array, sd: Any = None) -> Array:
    """The rate at this η: see `Linear`."""
    if link == "tobit":
        return recruits(linear, sd)
    return hazard(linear) if link == "probit" else diameter_growth(linear, link)


def _terms(terms: Sequence[Term | str]) -> tuple[Term, ...]:
    parts = (term.split("*") if isinstance(term, str) else term for term in terms)
    return tuple(tuple(name.strip() for name in names if name.strip() != "1") for names in parts)


class Linear(eqx.Module):
    """The built-in `Rate`: a function of η = Σ coefficient × Π predictors.

    terms: each is a product of predictors, such as "1", "log_dbh" or "warmth*log_dbh".
    coefficients: by term and guild. In a `Forest` they may also be by member.
    link: "log" for exp(η); "linear" for max(η, 0); "probit" for the hazard of a yearly probability Φ(η); or
        "tobit" for the mean of a normal with mean σ η and SD σ, censored at zero.
    scaling: the name, centre and unit of each predictor that is scaled. sd: σ, by guild.
    """

    terms: tuple[Term, ...] = eqx.field(static=True, converter=_terms)
    coefficients: Any
    link: str = eqx.field(static=True, default="log")
    scaling: Scaling = eqx.field(static=True, default=())
    sd: Any = None

    def __check_init__(self) -> None:
        if self.link not in LINKS or (self.link == "tobit" and self.sd is None):
            raise ValueError(f"link must be one of {', '.join(LINKS)}, the last with sd, not {self.link!r}.")

    def __call__(self, x: Predictors) -> Scalar:
        known = scaled({name: x[name] for term in self.terms for name in term}, self.scaling)
        values = jnp.array([math.prod((known[name] for name in term), start=1.0) for term in self.terms])
        linear = (values @ jnp.asarray(self.coefficients))[x["guild"]]
        return linked(self.link, linear, None if self.sd is None else jnp.asarray(self.sd)[x["guild"]])

    def at_site(self, grid: SizeGrid, site: Predictors) -> "Linear":
        """With what never changes put in, and a coefficient for each kind."""

        values = grid.by_kind(jnp.atleast_3d(self.coefficients))
        left = substitute(dict(zip(self.terms, jnp.unstack(values), strict=True)), scaled(site, self.scaling))
        sd = None if self.sd is None else grid.by_kind(self.sd.reshape(len(self.sd), -1))
        return replace(self, terms=tuple(left), coefficients=tuple(left.values()), sd=sd)

    def on_grid(self, x: GridPredictors, climate: int) -> Trees:
        """η in every cell, after `at_site`. The stand is put in first, so a cell takes few multiply-adds."""
        stand, sizes = x.scaled(self.scaling, climate)
        equation = dict(zip(self.terms, self.coefficients, strict=True))
        return over_rows(materialize(substitute(equation, stand)), sizes)


class Multiplier(eqx.Module):
    """A `Rate` that is another one times a `factor` of your own, which is a `Rate` too.

    Given to `jfm.fit` without a `base`, the factor multiplies the built-in rate, and both are fitted.
    """

    factor: Rate
    base: Any = None

    def __call__(self, x: Predictors) -> ArrayLike:
        return self.base(x) * self.factor(x)


def as_arrays(tree: PyTree) -> PyTree:
    """With its arrays as JAX's, in the present precision. A traced guild cannot index NumPy's."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, float if eqx.is_inexact_array(x) else None) if eqx.is_array(x) else x, tree
    )


def leaves_by_path(tree: PyTree, is_leaf: Any = None) -> dict[str, Any]:
    """Each leaf under a name such as "layers.0.weight"."""
    pairs = jax.tree.leaves_with_path(tree, is_leaf)
    return {jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "."): x for path, x in pairs}


def with_leaves(tree: PyTree, leaves: Mapping[str, Any], is_leaf: Any = None) -> PyTree:
    """`tree`, with those of its `leaves_by_path` that are named replaced."""
    every = leaves_by_path(tree, is_leaf) | dict(leaves)
    return jax.tree.unflatten(jax.tree.structure(tree, is_leaf), every.values())


class Fitted(eqx.Module):
    """A user's `Rate` with fitted parameters.

    rate: the user's module, at the posterior mode. leaves: the parameters that take the place of its own, by
        their paths. In a `Forest` each has one more axis, of members.
    linearised: whether the logarithm of the rate is taken as linear in them about the mode.
    """

    rate: Rate
    leaves: dict[str, Array]
    linearised: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Predictors) -> ArrayLike:
        if not self.linearised:
            return with_leaves(self.rate, self.leaves)(x)
        known = leaves_by_path(self.rate)
        mode = {path: jnp.asarray(known[path], float) for path in self.leaves}
        away = {path: self.leaves[path] - mode[path] for path in mode}
        value, change = jax.jvp(lambda leaves: with_leaves(self.rate, leaves)(x), (mode,), (away,))
        return value * jnp.exp(jnp.clip(change / (value + 1e-12), -_FARTHEST, _FARTHEST))

    @property
    def by_member(self) -> list[Array]:
        known = leaves_by_path(self.rate)
        return [x for path, x in self.leaves.items() if jnp.ndim(x) > jnp.ndim(known[path])]


def parts_of(rate: Any) -> list[Any]:
    """The rates whose product `rate` is."""
    return [*parts_of(rate.base), *parts_of(rate.factor)] if isinstance(rate, Multiplier) else [rate]


def at_site(rate: Any, grid: SizeGrid, site: Predictors) -> Any:
    if isinstance(rate, Multiplier):
        return Multiplier(*(at_site(x, grid, site) for x in (rate.factor, rate.base)))
    return rate.at_site(grid, site) if isinstance(rate, Linear) else rate


class Known(dict):
    """Predictors that say which there are when another is asked for, and note those that are `read`."""

    def __init__(self, values: Predictors, read: set[str] | None = None) -> None:
        super().__init__(values)
        self.read = set() if read is None else read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise ValueError(f"it has no predictor {name!r}. It can use {', '.join(sorted(self))}")
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)


def one_value(rate: Rate, x: Predictors) -> Scalar:
    value = jnp.asarray(rate(x if isinstance(x, Known) else Known(x)), float)
    if value.size != 1:
        raise ValueError(f"it gives an array of shape {value.shape}, and must give one number for one tree")
    return value.reshape(())


def _mapped(rate: Rate, x: Predictors) -> Trees:
    """Scalar code in every cell. What depends on the stand alone is not worked out again for each row."""
    shape = jnp.broadcast_shapes(*(values.shape for values in x.values()))
    drawn = rate.by_member if isinstance(rate, Fitted) else []
    own, rest = eqx.partition(rate, lambda leaf: any(leaf is each for each in drawn))

    def function(own: Any, x: Predictors) -> Array:
        return one_value(eqx.combine(own, rest), x)

    mapped: Any = function
    for axis in (2, 1, 0):
        axes = {name: 0 if values.shape[axis] > 1 else None for name, values in x.items()}
        mapped = jax.vmap(mapped, (-1 if axis == 2 else None, axes), axis_size=shape[axis])
    return materialize(mapped(own, {name: values.squeeze() for name, values in x.items()}))


def in_a_year(rate: Any, name: str, x: GridPredictors, multiplier: Array) -> Trees:
    """Growth, the probability of death or the recruits in every cell, for the rate of this `name`.

    `multiplier` is the random effect times the length of the year. Recruits have one row.
    """
    climate, of_deaths = RATES.index(name), name == "mortality"
    *others, first = parts_of(rate)[::-1]
    for part in others:
        multiplier = multiplier * _value(part, name, x)
    if not isinstance(first, Linear) or (first.link == "probit") != of_deaths:
        amount = _value(first, name, x) * multiplier
        return -jnp.expm1(-amount) if of_deaths else amount
    if of_deaths:
        return death_probability(first.on_grid(x, climate), multiplier)
    return _value(first, name, x) * multiplier


def _value(rate: Any, name: str, x: GridPredictors) -> Trees:
    climate = RATES.index(name)
    if not isinstance(rate, Linear):
        return _mapped(rate, x.unscaled(climate, by_size=name != "recruitment"))
    linear = rate.on_grid(x, climate)
    return linked(rate.link, linear, None if rate.sd is None else rate.sd[None])
