"""Adams's infection model inside the forest, as a `Process`.

Healthy hosts are infected at λ = infection + spread × the infected share of hosts, and infected ones die at
an extra ρ = death. A stand's pace multiplies all three. It changes with warmth, and varies at random.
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
from jfm.models.forest.random_effects import PERIOD_YEARS, lognormal
from jfm.models.forest.stand import ByGuild, ByMember, Trees, of_kinds
from jfm.models.fusion import materialize

Infected = Float[Array, "row host member"]

LONGEST_OUTBREAK = 60
"""Years. The infected share is taken to be settled by then."""
# The mean temperature of a pace of 1, and the range that is extrapolated to (°C).
_USUAL_C, _FITTED_C = 9.0, (3.0, 14.0)
_ROOT_TINY = 1e-6


class Epidemic(NamedTuple):
    """infection, spread, death: yearly hazards. warmth: the change in the logarithm of the pace for each °C.
    delay: the mean years from a county's first record to a stand's first infection.
    stand_sd, county_sd: of the logarithm of the pace. background_sd: between counties, of that of the hosts'
    other deaths, which are many where the pace is high.
    """

    infection: Any
    spread: Any
    death: Any
    warmth: Any
    delay: Any
    stand_sd: Any
    county_sd: Any
    background_sd: Any

    def log_pace(self, temperature: Any, stand_score: Any, county_score: Any) -> Array:
        random = self.stand_sd * stand_score + self.county_sd * county_score
        mean = self.warmth * (jnp.clip(temperature, *_FITTED_C) - _USUAL_C)
        return mean + random - (self.stand_sd**2 + self.county_sd**2) / 2

    def other_deaths(self, county_score: Any) -> Array:
        return lognormal(self.background_sd, county_score)

    def wait(self, uniform: Any) -> Array:
        """A stand's own delay, which has a Rayleigh distribution."""
        return self.delay * jnp.sqrt(-4 / jnp.pi * jnp.log(uniform))

    def advance(self, infected: Array, pressure: Array, years: Array) -> tuple[Array, Array]:
        """The infected share after `years` at a pace of 1, and the share of hosts that is left."""
        rates = rust.Rates(0 * self.death, self.infection + self.spread * pressure, self.death)
        healthy, caught, lives = materialize(rust.transitions(rates, years))
        # A share that rounding took over 1 would run away, where deaths outpace infections.
        sound = jax.nn.relu(1 - infected)
        ill = sound * caught + infected * lives
        alive = sound * healthy + ill + _ROOT_TINY**2
        return ill / alive, alive

    def course(self, years: Float[Array, "year ..."]) -> tuple[Array, Float[Array, "year ..."]]:
        """From the first infection on: the last infected share, and the share that each step spares."""
        return jax.lax.scan(lambda share, step: self.advance(share, share, step), 0 * years[0], years)


class _Member(NamedTuple):
    """A member's parameters, its year of the first infection, and its county's normal score."""

    epidemic: Epidemic
    onset: ByMember
    county: ByMember


class Pest(eqx.Module):
    """draws: posterior draws. now: the years that earlier runs have covered.

    yearly: whether the pace follows each year's temperature, and not just the site's normal one.
    contact: where given, the pace is also the site index times the sum of this over the stand's trees.
    The plots' columns give the year of arrival since the start, its SD, the county, and `background`.
    """

    name: str = eqx.field(static=True)
    tracks: tuple[str, ...] = eqx.field(static=True)
    yearly: bool = eqx.field(static=True)
    draws: Epidemic
    now: Float[Array, ""]
    contact: Float[Array, "row kind"] | None = None
    stands: StandInfo | None = None
    member: _Member | None = None
    event: ClassVar[bool] = True
    hosts_only: ClassVar[bool] = True

    def bind(self, stands: StandInfo) -> Self:
        own = Epidemic(*map(stands.draw, self.draws))
        county, arrival, sd = (stands.site[f"{self.name} {x}"] for x in ("county", "arrival", "arrival_sd"))
        of_county = replace(stands, key=jnp.stack([county, stands.draw_number]).astype(jnp.uint32))
        error, shared = ndtri(of_county.uniform(self.name, (2,)))
        onset = arrival + sd * error + own.wait(stands.uniform(self.name))
        return replace(self, stands=stands, member=materialize(_Member(own, onset, shared)))

    @property
    def _hosts(self) -> list[int]:
        assert self.stands is not None
        return self.stands.layout.of(*self.tracks)

    @property
    def background(self) -> ByGuild:
        assert self.stands is not None and self.member is not None
        usual = self.stands.site[f"{self.name} background"]
        return (usual * self.member.epidemic.other_deaths(self.member.county))[None]

    def _score(self, begun: Array) -> ByMember:
        """One interval of a plot cannot show that its pace lasts, so each period has its own score."""
        assert self.stands is not None
        return materialize(ndtri(self.stands.uniform(self.name, (), 1 + begun // PERIOD_YEARS)))

    def _pace(self, trees: Trees, score: ByMember, temperature: ByMember | None = None) -> ByMember:
        assert self.stands is not None and self.member is not None
        site = self.stands.site
        temperature = temperature if self.yearly and temperature is not None else site["temperature_c"]
        pace = jnp.exp(self.member.epidemic.log_pace(temperature, score, self.member.county))
        if self.contact is not None:
            pace *= site["site_index_m"] * (self.contact[..., None] * trees).sum((0, 1))
        return pace

    def init(self, trees: Trees) -> tuple[Infected, ByMember]:
        assert self.member is not None
        score = self._score(self.now)
        past = jnp.clip((self.now - self.member.onset)[None] - jnp.arange(LONGEST_OUTBREAK)[::-1, None], 0, 1)
        share = self.member.epidemic.course(past.astype(score.dtype) * self._pace(trees, score)[None])[0]
        return jnp.broadcast_to(share, (len(trees), len(self._hosts), len(share))), score

    def __call__(
        self, own: tuple[Infected, ByMember], trees: Trees, rates: Rates, year: Drivers
    ) -> tuple[tuple[Infected, ByMember], Rates]:
        assert self.member is not None
        (infected, score), begun, hosts = own, year.end - 1, of_kinds(trees, self._hosts)
        score = jax.lax.cond(begun % PERIOD_YEARS == 0, lambda: self._score(begun), lambda: score)
        ill, every = (materialize(x.sum(0)).sum(0) for x in (infected * hosts, hosts))
        present = jnp.clip(begun + year.length - self.member.onset, 0, year.length)
        years = present * self._pace(trees, score, year.temperature)
        pressure, years = materialize((ill / (every + _ROOT_TINY), years))
        infected, alive = self.member.epidemic.advance(infected, pressure, years)
        # Rounding can leave a share just outside its range.
        mortality = rates.mortality + (1 - rates.mortality) * jax.nn.relu(1 - alive)
        return (infected, score), rates._replace(mortality=mortality)
