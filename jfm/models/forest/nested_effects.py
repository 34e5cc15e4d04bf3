"""Nested random effects: what a plot shares with its neighbours, how that fades, and what its past shows.

A plot's normal scores are weighted sums of scores of its region, its county, its site and its own. The
squared weights add to one, so sharing changes what plots do together, and not what one does alone.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array

ByRate = Float[Array, "2 member"]
"""For growth, then for mortality."""

LEVELS = ("region", "county", "site")


def level_shares(region: Array, county: Array, site: Array) -> Float[Array, "4 ..."]:
    """Shares of variance, the plot's own last. Each level takes its share of what the wider ones leave."""
    in_region, in_county = 1 - region, (1 - region) * (1 - county)
    return jnp.stack([region, in_region * county, in_county * site, in_county * (1 - site)])


class PlotEffects(NamedTuple):
    """A plot's lasting scores given its history, from the scores p and f that it would have without one.

    The permanent score is permanent_mean + permanent_scale p. The fading one starts at
    fading_mean + fading_scale f + coupling p. `explained` is the share of their variance that is gone.
    """

    permanent_mean: ByRate
    permanent_scale: ByRate
    fading_mean: ByRate
    fading_scale: ByRate
    coupling: ByRate
    explained: ByRate


class NestedEffects(eqx.Module):
    """Shares of variance by level, for growth and for mortality.

    memory: the AR(1) correlation of the site's and the plot's lasting scores between successive periods.
    Those of regions and counties never fade. The shares are those of `level_shares`, of lasting scores and of
    periods.
    """

    memory: ByRate
    region_share: ByRate
    county_share: ByRate
    site_share: ByRate
    region_spell_share: ByRate
    county_spell_share: ByRate

    def plot_effects(
        self, scores: Float[Array, "4 2 period member"], past: PlotEffects | None
    ) -> Float[Array, "2 period member"]:
        shares = level_shares(self.region_share, self.county_share, self.site_share)
        weighted = jnp.sqrt(shares)[:, :, None] * scores
        permanent, news = weighted[:2, :, 0].sum(0), jnp.moveaxis(weighted[2:].sum(0), 1, 0)
        first: ByRate = news[0]
        if past is not None:
            first = past.fading_mean + past.fading_scale * first + past.coupling * permanent
            permanent = jnp.asarray(past.permanent_mean + past.permanent_scale * permanent)

        def fade(score: ByRate, new: jax.Array) -> tuple[ByRate, ByRate]:
            return self.memory * score + jnp.sqrt(1 - self.memory**2) * new, score

        fading = jax.lax.scan(fade, first, jnp.roll(news, -1, 0))[1]
        return permanent[:, None] + jnp.moveaxis(fading, 0, 1)

    def period_effects(self, scores: Float[Array, "4 2 period member"]) -> Float[Array, "2 period member"]:
        shares = level_shares(self.region_spell_share, self.county_spell_share, self.site_share)
        return (jnp.sqrt(shares)[:, :, None] * scores).sum(0)
