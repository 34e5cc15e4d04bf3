"""Adams's infection model inside the forest, as a `Process`.

Healthy hosts are infected at λ = infection + spread × the infected share of hosts, and infected ones die at
an extra ρ = death. A stand's pace multiplies all three. It rises with warmth, and varies at random.
"""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Float

from jfm.models import rust
from jfm.models.arrays import Array
from jfm.models.forest.dynamics import Drivers, Rates
from jfm.models.forest.processes import StandInfo
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.stand import ByGuild, ByMember, Trees
from jfm.models.fusion import materialize

Infected = Float[Array, "row host member"]

LONGEST_OUTBREAK = 60
"""Years. The infected share is taken to be settled by then."""
# The mean temperature of a pace of 1, and the highest that is extrapolated to (°C).
_USUAL_C, _WARMEST_C = 9.0, 14.0
_ROOT_TINY = 1e-6


class Epidemic(NamedTuple):
    """infection, spread, death: yearly hazards. warmth: the change in the logarithm of the pace for each °C.
    delay: the mean years from a county's first record to a stand's first infection.
    stand_sd, county_sd: of the logarithm of the pace.
    """

    infection: Any
    spread: Any
    death: Any
    warmth: Any
    delay: Any
    stand_sd: Any
    county_sd: Any

    def log_pace(self, temperature: Any, stand_score: Any, county_score: Any) -> Array:
        random = self.stand_sd * stand_score + self.county_sd * county_score
        mean = self.warmth * (jnp.minimum(temperature, _WARMEST_C) - _USUAL_C)
        return mean + random - (self.stand_sd**2 + self.county_sd**2) / 2

    def wait(self, uniform: Any) -> Array:
        """A stand's own delay, which has a Rayleigh distribution."""
        return self.delay * jnp.sqrt(-4 / jnp.pi * jnp.log(uniform))

    def advance(self, infected: Array, pressure: Array, years: Array) -> tuple[Array, Array]:
        """The infected share after `years` at a pace of 1, and the share of hosts that is left."""
        rates = rust.Rates(0 * self.death, self.infection + self.spread * pressure, self.death)
        fate = materialize(rust.fate_probabilities(rates, years))
        ill = (1 - infected) * fate[..., 0, 1] + infected * fate[..., 1, 1]
        alive = (1 - infected) * fate[..., 0, 0] + ill + _ROOT_TINY**2
        return ill / alive, alive

    def course(self, years: Float[Array, "year ..."]) -> tuple[Array, Float[Array, "year ..."]]:
        """From the first infection on: the last infected share, and the share that each step spares."""
        return jax.lax.scan(lambda share, step: self.advance(share, share, step), 0 * years[0], years)


class Pest(eqx.Module):
    """draws: posterior draws. now: the years that earlier runs have covered.

    contact: where given, the pace is also the site index times the sum of this over the stand's trees.
    The plots' columns give the year of arrival since the start, its SD, the county, and `background`.
    """

    name: str = eqx.field(static=True)
    tracks: tuple[str, ...] = eqx.field(static=True)
    draws: Epidemic
    now: Float[Array, ""]
    contact: Float[Array, "row kind"] | None = None
    stands: StandInfo | None = None
    event: ClassVar[bool] = True

    def bind(self, stands: StandInfo) -> Self:
        return replace(self, stands=stands)

    def _column(self, name: str, own: bool = True) -> ByMember:
        assert self.stands is not None
        return self.stands.site[f"{self.name} {name}" if own else name]

    @property
    def _hosts(self) -> list[int]:
        assert self.stands is not None
        return self.stands.layout.of(*self.tracks)

    @property
    def background(self) -> ByGuild:
        assert self.stands is not None
        return jnp.where(self.stands.select(*self.tracks)[:, None], self._column("background")[None], 1)

    def _drawn(
        self, trees: Trees, temperature: ByMember, begun: Array
    ) -> tuple[Epidemic, ByMember, ByMember]:
        """Each member's parameters, its year of the first infection, and its pace `begun` years on."""
        stands = self.stands
        assert stands is not None
        own = Epidemic(*(materialize(stands.draw(x)) for x in self.draws))
        county = jnp.stack([self._column("county"), stands.draw_number]).astype(jnp.uint32)
        arrival, shared = ndtri(replace(stands, key=county).uniform(self.name, (2,)))
        # One interval of a plot cannot show that its pace lasts, so each period has its own.
        waiting, quantile = (stands.uniform(self.name, (), x) for x in (0, 1 + begun // PERIOD_YEARS))
        onset = self._column("arrival") + self._column("arrival_sd") * arrival + own.wait(waiting)
        pace = jnp.exp(own.log_pace(temperature, materialize(ndtri(quantile)), materialize(shared)))
        if self.contact is not None:
            pace *= self._column("site_index_m", own=False) * (self.contact[..., None] * trees).sum((0, 1))
        return own, materialize(onset), materialize(pace)

    def init(self, trees: Trees) -> Infected:
        own, onset, pace = self._drawn(trees, self._column("temperature_c", own=False), self.now)
        past = jnp.clip((self.now - onset)[None] - jnp.arange(LONGEST_OUTBREAK)[::-1, None], 0, 1)
        share = own.course(past.astype(pace.dtype) * pace[None])[0]
        return jnp.broadcast_to(share, (len(trees), len(self._hosts), len(share)))

    def __call__(
        self, infected: Infected, trees: Trees, rates: Rates, year: Drivers
    ) -> tuple[Infected, Rates]:
        own, onset, pace = self._drawn(trees, year.temperature, year.end - 1)
        places = jnp.array(self._hosts)
        hosts = materialize(trees[:, places])
        pressure = materialize((infected * hosts).sum((0, 1)) / (hosts.sum((0, 1)) + _ROOT_TINY))
        present = jnp.clip(year.end - 1 + year.length - onset, 0, year.length)
        infected, alive = materialize(own.advance(infected, pressure, materialize(present * pace)))
        # Rounding can leave a share just outside its range.
        spared = [
            alive[:, self._hosts.index(kind)] if kind in self._hosts else 1 for kind in range(trees.shape[1])
        ]
        dying = jax.nn.relu(1 - jnp.stack(jnp.broadcast_arrays(*spared), 1))
        return infected, rates._replace(mortality=rates.mortality + (1 - rates.mortality) * dying)
