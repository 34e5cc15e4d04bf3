import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jfm
from jfm.forest.traits import bark_logits, regrowth_traits
from jfm.models.forest import random_effects
from jfm.models.forest.fire import surface_deaths
from jfm.models.forest.nested_effects import NestedEffects
from jfm.models.forest.sprouting import Regrowth, burnt_back
from jfm.models.forest.stand import stand_predictors

SPEC = jfm.load_spec()
REGROWTH = Regrowth(*(jnp.array([x]) for x in (10_000.0, 4.0, 7.0, 12.0, 1.0, 1.0)))


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def test_stumps_sprout_by_guild_and_size_and_the_flush_follows_the_opening():
    trees, oak, pine = np.zeros((len(SPEC.grid.diameters), len(SPEC.guilds), 1)), 0, SPEC.guilds.index("GS")
    trees[SPEC.grid.diameters.index(39.5), [oak, pine]] = 100
    traits = regrowth_traits(SPEC.grid.diameters, SPEC.guild_traits)
    seedlings, sprouts = np.ravel(REGROWTH.after(SPEC.grid, traits, (0, 0), trees / 2, trees / 2)).reshape(
        2, -1
    )
    # In the Southern rules, 8% of white oaks and 78% of chestnut oaks sprout at 40 cm.
    assert sprouts[oak] == pytest.approx(50 * 0.43, rel=0.02) and sprouts[pine] == 0
    area = 200 * np.pi * 0.1975**2
    assert seedlings.sum() == pytest.approx(10_000 * area / 2 / (area + 1))
    assert (
        seedlings[oak] > seedlings[SPEC.guilds.index("pioneers")] > 100 > seedlings[SPEC.guilds.index("FG")]
    )


def test_a_cleared_conifer_stand_comes_back_mixed():
    trees, conifers = np.zeros((len(SPEC.grid.diameters), len(SPEC.guilds), 1)), ["GS", "shade-conifers"]
    trees[10, at := [SPEC.guilds.index(name) for name in conifers]] = 200
    traits = regrowth_traits(SPEC.grid.diameters, SPEC.guild_traits)
    seedlings = np.asarray(REGROWTH.after(SPEC.grid, traits, (0, 0), 0 * trees, trees)[0][:, 0])
    shares = seedlings / seedlings.sum()
    assert shares[[*at, SPEC.guilds.index("pioneers")]] == pytest.approx([0.1, 0.1, 0.8])


def test_in_the_open_every_seedling_arrives_after_the_mean_delay_and_in_shade_few():
    for area in (0.0, 24.0):
        young, arrived = jnp.array([[[1.0]], [[0.0]]]), []
        traits, trees = (
            regrowth_traits(SPEC.grid.diameters, ["QQ"]),
            np.zeros((len(SPEC.grid.diameters), 1, 1)),
        )
        trees[10] = area / SPEC.grid.tree_areas[10]
        for _ in range(80):
            young, arriving = REGROWTH.advance(SPEC.grid, traits, young, trees, jnp.ones(1))
            arrived.append(arriving.item())
        assert sum(arrived) == pytest.approx(np.exp(-area / 12))
        assert np.average(np.arange(1, 81), weights=arrived) == pytest.approx(7)
    assert np.ravel(burnt_back(jnp.array([[[5.0]], [[3.0]]]), jnp.ones(1))).tolist() == [3, 0]


def test_surface_fire_is_the_published_curve_averaged_over_patches():
    found = surface_deaths(jnp.asarray(bark_logits(["QQ"])), jnp.array([5.0, 15, 30]), jnp.array([0.5]))
    heights = stats.lognorm(0.7, scale=0.5 * np.exp(-(0.7**2) / 2))
    exact = [
        heights.expect(lambda h, d=d: special.expit(1.0229 - 0.2646 * d + 2.6232 * h)) for d in (5, 15, 30)
    ]
    np.testing.assert_allclose(found.ravel(), exact, atol=0.01)


@pytest.mark.slow
def test_neighbours_share_their_part_of_the_luck_and_it_fades():
    count, years = 30_000, jnp.arange(1, 21)
    sharing = NestedEffects(*(jnp.full((2, count), x) for x in (0.8, 0.1, 0.2, 0.5, 0.3, 0.0)))

    @jax.jit
    def drawn(keys, years):
        own = random_effects.RandomDraws.of(keys[3], keys[3], jnp.arange(count), jnp.arange(count), years, 1)
        return own.shared(sharing, keys, jnp.arange(count), years, 20, None)

    def random(*names, years=years):
        keys = np.array([[name, 7] for name in names], np.uint32)
        return jax.device_get(drawn(np.broadcast_to(keys[..., None], (4, 2, count)), years))

    def correlation(one, other):
        return np.corrcoef(one, other)[0, 1]

    plot, same_site, same_region = random(1, 2, 3, 4), random(1, 2, 3, 5), random(1, 6, 7, 8)
    assert plot.plot.std() == pytest.approx(1, abs=0.02) and (plot.disturbance < 0.1).mean() == pytest.approx(
        0.1, abs=0.01
    )
    found = [
        correlation(plot.plot[0, 0], x)
        for x in (same_site.plot[0, 0], same_region.plot[0, 0], plot.plot[0, 15])
    ]
    assert found == pytest.approx([0.64, 0.1, 0.28 + 0.72 * 0.8**3], abs=0.02)
    periods = [
        correlation(plot.period[1, 0], x)
        for x in (same_site.period[1, 0], same_region.period[1, 0], plot.period[1, 5])
    ]
    assert periods == pytest.approx([0.65, 0.3, 0], abs=0.02)
    np.testing.assert_array_equal(random(1, 2, 3, 4, years=years[12:]).plot, plot.plot[:, 12:])


def test_an_absent_guild_stops_counting_as_absent_once_it_has_trees():
    trees, rows = np.zeros((len(SPEC.grid.diameters), len(SPEC.guilds), 1)), SPEC.grid.diameters
    trees[0, 1], trees[rows.index(19.5), 2] = 1 / 0.0054, 300
    absent = np.where(np.arange(len(SPEC.guilds)) == 3, 0.2, 1.0)[:, None]
    left = stand_predictors(SPEC.grid, trees, absent)["wholly_absent"][:4, 0]
    np.testing.assert_allclose(left, [1, np.exp(-1), 0, 0.2], atol=1e-6)
