"""Deer browse, as a `Process`: regeneration is multiplied by exp(effect × palatability)."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.dynamics import Drivers, Rates
from jfm.models.forest.processes import StandInfo
from jfm.models.forest.stand import ByGuild, Trees


class Browse(eqx.Module):
    """effect: posterior draws of the logarithm of the saplings that are left, against usual browsing."""

    effect: Float[Array, " draw"]
    palatability: Float[Array, " kind"]
    left: ByGuild | None = None

    def bind(self, stands: StandInfo) -> Self:
        return replace(self, left=jnp.exp(self.palatability[:, None] * stands.draw(self.effect)[None]))

    def init(self, trees: Trees) -> tuple[()]:
        return ()

    def __call__(self, own: tuple[()], trees: Trees, rates: Rates, year: Drivers) -> tuple[tuple[()], Rates]:
        assert self.left is not None
        return own, rates._replace(recruits=rates.recruits * self.left, regrowth=rates.regrowth * self.left)
