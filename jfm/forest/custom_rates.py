"""A user's rate as part of a model. Its numbers are stored by their paths, and its code never is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jax.experimental import checkify

from jfm.errors import InputError, blamed, warn
from jfm.forest.padding import in_pieces
from jfm.forest.predictors import PREDICTORS
from jfm.models.arrays import Array
from jfm.models.forest.rates import (
    Fitted,
    Known,
    Multiplier,
    as_arrays,
    leaves_by_path,
    one_value,
    with_leaves,
)

_TRIAL_TREES = 4


def is_prior(leaf: Any) -> bool:
    return hasattr(leaf, "log_prob")


def _is_place(leaf: Any) -> bool:
    return leaf is None or is_prior(leaf)


def _trial_trees(names: Any, guilds: int) -> dict[str, np.ndarray]:
    """A few usual trees of every guild, which are always the same."""
    tree = np.arange(_TRIAL_TREES * guilds)
    usual = {name: PREDICTORS[name] for name in names}
    values = {x: each.centre + each.unit * np.cos(tree * len(x)) ** 2 for x, each in usual.items()}
    return values | {"guild": tree % guilds}


@dataclass(frozen=True, eq=False)
class CustomRate:
    """The user's function for one equation.

    values: its numeric leaves, with those that were `fitted` at their estimates.
    predictors: those that it reads. multiplies: whether it is a factor on the built-in rate.
    linearised: see `Fitted`. trial: what it gave for a few trees when it was fitted.
    function: the user's module with those values, or None in a model that was opened without it.
    """

    equation: str
    values: dict[str, np.ndarray]
    fitted: tuple[str, ...]
    predictors: tuple[str, ...]
    multiplies: bool
    linearised: bool = False
    trial: tuple[float, ...] = ()
    function: Any = None

    @staticmethod
    def of(equation: str, given: Any, start: Mapping[str, np.ndarray], guilds: int) -> "CustomRate":
        """From what a user gave, and a value for each of its priors. It is tried on a tree of every guild."""
        function = (
            given.factor if (multiplies := isinstance(given, Multiplier) and given.base is None) else given
        )
        leaves = leaves_by_path(function, _is_place).items()
        values = {path: np.asarray(x) for path, x in leaves if eqx.is_array(x) or isinstance(x, float)}
        function = with_leaves(function, values := values | dict(start), _is_place)
        allowed = [name for name, each in PREDICTORS.items() if equation in each.equations]
        read: set[str] = set()

        def on_one_tree(x: dict[str, Array]) -> Array:
            return one_value(as_arrays(function), Known(x, read))

        with blamed(f"The {equation} function"), jax.enable_x64(True):
            # JAX would give the last entry of an array that is too short for a guild, in silence.
            checked = checkify.checkify(lambda x: jax.lax.map(on_one_tree, x), checkify.index_checks)
            if checked(_trial_trees(allowed, guilds))[0].get():
                raise ValueError(f"it reads past the end of an array. The model has {guilds} guilds")
        predictors = tuple(name for name in allowed if name in read)
        return CustomRate(equation, values, tuple(start), predictors, multiplies, function=function)

    def at(self, values: Mapping[str, np.ndarray]) -> "CustomRate":
        return replace(self, values=self.values | dict(values), function=with_leaves(self._code, values))

    @property
    def _code(self) -> Any:
        if self.function is None:
            raise InputError(
                f"This model's {self.equation} is a function of your own, and a file holds only its numbers. "
                f"In Python, open it with jfm.load_model(path, {self.equation}=...), giving that function."
            )
        return self.function

    def rate(self, leaves: Mapping[str, Any] | None = None) -> Fitted:
        return Fitted(self._code, dict(leaves or {}), self.linearised)

    def on_trees(self, x: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its value for each tree, whatever that is."""
        function, names = self._code, list(x)

        def on_one_tree(*values: Array) -> Array:
            known = dict(zip(names, values, strict=True))
            return one_value(as_arrays(function), known | {"guild": known["guild"].astype(int)})

        return in_pieces(jax.jit(jax.vmap(on_one_tree)), *x.values())

    def checked(self, values: np.ndarray, x: Mapping[str, np.ndarray]) -> np.ndarray:
        if len(wrong := np.flatnonzero(~((values >= 0) & np.isfinite(values)))):
            where = ", ".join(f"{name} {each[wrong[0]]:.4g}" for name, each in x.items())
            raise InputError(
                f"The {self.equation} function gives {values[wrong[0]]:.3g} for {where}. A rate must be "
                "finite and not negative: end it in jnp.exp or jax.nn.softplus."
            )
        return values

    def with_trial(self, guilds: int) -> "CustomRate":
        return replace(self, trial=tuple(self.on_trees(_trial_trees(self.predictors, guilds)).tolist()))

    def with_code(self, template: Any, guilds: int) -> "CustomRate":
        """With the stored numbers put into a user's `template`, whatever that holds in their places."""
        template = template.factor if isinstance(template, Multiplier) and template.base is None else template
        places = leaves_by_path(template, _is_place)
        unfilled = [path for path, x in places.items() if is_prior(x) and path not in self.values]
        if odd := [path for path in self.values if path not in places] + unfilled:
            raise InputError(
                f"The {self.equation} function that was given and the one that was fitted differ in the "
                f"field {odd[0]!r}. The fitted one has {', '.join(self.values)}."
            )
        filled = with_leaves(template, self.values, _is_place)
        found = CustomRate.of(self.equation, filled, {}, guilds).with_trial(guilds)
        if not np.allclose(found.trial, self.trial, rtol=1e-4, equal_nan=True):
            warn(
                f"The {self.equation} function gives other rates than it did when it was fitted. Fit it "
                "again."
            )
        return replace(self, function=found.function, predictors=found.predictors)

    def program(self) -> str:
        """The function as JAX lowers it, which changes with its code."""
        if self.function is None:
            return ""
        x = dict.fromkeys(self.predictors, math.pi) | {"guild": 0}
        with jax.enable_x64(False):
            return jax.jit(lambda x: one_value(as_arrays(self.function), x)).lower(x).as_text()

    def as_dataset(self) -> xr.Dataset:
        dims = {path: [f"{path}_dim_{axis}" for axis in range(x.ndim)] for path, x in self.values.items()}
        return xr.Dataset({path: (dims[path], x) for path, x in self.values.items()})

    def as_meta(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("fitted", "predictors", "multiplies", "linearised", "trial")
        }

    @staticmethod
    def from_stored(equation: str, values: xr.Dataset, meta: dict[str, Any]) -> "CustomRate":
        meta = {name: tuple(x) if isinstance(x, list) else x for name, x in meta.items()}
        return CustomRate(equation, {str(path): x.to_numpy() for path, x in values.items()}, **meta)
