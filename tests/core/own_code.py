"""Functions that a user might write."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from numpyro.distributions import Normal

from jfm import core


class Hump(eqx.Module):
    top: jax.Array
    peak: jax.Array
    shade: jax.Array

    def __call__(self, x):
        size = (jnp.log(x["dbh"]) - self.peak) ** 2 / 8
        return jnp.exp(self.top[x["guild"]] - size - jnp.exp(self.shade) * x["overtopping"])


HUMP = Hump(Normal(-0.7, 0.5).expand([11]), Normal(3.4, 0.5), Normal(-3.5, 1))


class Hazard(eqx.Module):
    """A constant extra hazard on the hosts."""

    hazard: float
    tracks: tuple = eqx.field(static=True, default=("oak",))
    event: bool = eqx.field(static=True, default=False)
    host: jax.Array | None = None

    def bind(self, stands):
        return replace(self, host=stands.select(*self.tracks))

    def init(self, trees):
        return ()

    def __call__(self, own, trees, rates, year):
        survival = jnp.exp(-self.hazard * self.host[:, None] * year.length[None])
        return own, rates._replace(mortality=1 - (1 - rates.mortality) * survival[None])


class Storm(eqx.Module):
    """It uses all that a process can see: chance, the plot, the calendar, a posterior draw and a species."""

    severities: jax.Array
    stands: core.StandInfo | None = None
    tracks = ("yellow-poplar",)

    def bind(self, stands):
        return replace(self, stands=stands)

    def init(self, trees):
        return {"last": jnp.zeros(trees.shape[-1], int), "scarred": jnp.zeros_like(trees)}

    def __call__(self, own, trees, rates, year):
        blows = year.uniform("storm") < self.stands.site["exposure"]
        toll = blows * self.stands.draw(self.severities) * (1 + self.stands.select("yellow-poplar")[:, None])
        own = {
            "last": jnp.where(blows, year.calendar, own["last"]),
            "scarred": jnp.maximum(own["scarred"], blows),
        }
        return own, rates._replace(mortality=1 - (1 - rates.mortality) * (1 - toll[None]))


class Cycle(eqx.Module):
    """The same `Cut` every few years, counted in a state of its own."""

    years: int
    cut: core.Cut

    def init(self, trees):
        return 0

    def __call__(self, waited, trees, year):
        due = waited + 1 == self.years
        return jnp.where(due, 0, waited + 1), jax.tree.map(lambda x: x * due, self.cut)


def last_storm(forest, state):
    return state.parts["storm"]["last"]


def blown_down(forest, state):
    return state.deaths["storm"].sum((0, 1))
