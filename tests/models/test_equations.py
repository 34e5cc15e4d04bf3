import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import integrate, stats

import jfm
from jfm.forest.stands import Tally, stand_tables
from jfm.forest.tables import PAPER_GROUPS, fire_lethality
from jfm.models.forest import (
    biomass,
    fire,
    growth,
    mortality,
    random_effects,
    recruitment,
    stand,
    terms,
    volume,
)
from jfm.models.forest.growth import quick_exp

SPEC = jfm.load_spec()


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def test_putting_predictors_in_by_stages_gives_the_whole_sum():
    equation = {(): 1.0, ("a",): 2.0, ("a", "b"): 3.0, ("b", "b"): 4.0}
    assert terms.evaluate(terms.substitute(equation, {"a": 5.0}), {"b": 7.0}) == 1 + 10 + 105 + 196


def test_upgrowth_adds_the_basal_area_that_trees_grow_and_the_papers_rule_more():
    dbh, gain = np.array(SPEC.grid.diameters), 0.3
    share = np.asarray(growth.upgrowth(gain, SPEC.grid.dbh, growth.per_gap(SPEC.grid)))[:-1]
    grown = (dbh[:-1] + gain) ** 2 - dbh[:-1] ** 2
    np.testing.assert_allclose(share * np.diff(dbh**2), grown)
    row = SPEC.grid.diameters.index(19.5)
    assert gain / 5 * np.diff(dbh**2)[row] / grown[row] == pytest.approx(1.12, abs=0.005)


@given(st.lists(st.tuples(st.floats(2.54, 135), st.floats(0.1, 500), st.integers(0, 6)), min_size=1))
def test_a_stand_table_keeps_stems_and_basal_area(trees):
    dbh, weight, group = map(np.array, zip(*trees, strict=True))
    table = stand_tables(SPEC, Tally(0 * group, group, dbh, weight, group), 1)[:, :, 0]
    assert table.min() >= 0
    np.testing.assert_allclose(table.sum(0), np.bincount(group, weight, len(SPEC.guilds)))
    np.testing.assert_allclose(
        np.square(SPEC.grid.diameters) @ table,
        np.bincount(group, weight * dbh**2, len(SPEC.guilds)),
        rtol=1e-5,
    )


def test_the_normal_cdf_and_its_slope_in_single_precision():
    x = np.append(np.linspace(-8, 8, 1601), [-1e6, 1e6]).astype(np.float32)
    values, slopes = jax.vmap(jax.value_and_grad(mortality.normal_cdf))(x)
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, stats.norm.cdf(x.astype(float)), rtol=1e-6, atol=3e-7)
    np.testing.assert_allclose(slopes, stats.norm.pdf(x.astype(float)), rtol=1e-5, atol=1e-12)


def test_the_slopes_of_the_death_probability_match_finite_differences():
    eta, exposure = jnp.meshgrid(jnp.linspace(-3.5, 2.1, 8), jnp.array([0.3, 1.0, 2.0, 50.0]))
    check_grads(mortality.death_probability, (eta, exposure), order=2, eps=1e-6)


def test_death_probability_is_the_probit_and_follows_the_hazard():
    eta = jnp.linspace(-3.5, -1, 20)
    np.testing.assert_allclose(mortality.death_probability(eta, 1.0), stats.norm.cdf(eta), rtol=1e-9)
    for exposure in (0.3, 2.0, 10.0):
        exact = 1 - stats.norm.sf(eta) ** exposure
        np.testing.assert_allclose(-np.expm1(-exposure * mortality.hazard(eta)), exact, rtol=1e-9)
        usual = exact < 0.3
        np.testing.assert_allclose(mortality.death_probability(eta, exposure)[usual], exact[usual], rtol=0.01)
    assert mortality.death_probability(jnp.array(3.0), 50.0) == 1
    assert mortality.hazard(jnp.array(-12.0)) == pytest.approx(stats.norm.cdf(-12), rel=1e-9, abs=0)


@pytest.mark.parametrize("score", [-3.0, -0.5, 2.0])
def test_recruits_are_the_mean_of_a_censored_normal(score):
    mean = integrate.quad(lambda x: x * stats.norm.pdf(x, 40 * score, 40), 0, np.inf)[0]
    assert recruitment.recruits(jnp.array(score), 40.0) == pytest.approx(mean, rel=1e-6)


def test_shannon_is_log_n_for_even_shares_and_finite_when_empty():
    assert stand.shannon(jnp.full((4, 1), 3.0))[0] == pytest.approx(math.log(4))
    value, slope = jax.value_and_grad(lambda areas: stand.shannon(areas)[0])(jnp.zeros((4, 1)))
    assert value == 0 and np.isfinite(slope).all()


def test_fire_intervals_match_worked_values():
    assert fire.guyette_interval(19.3, 1236.0, 0.282) == pytest.approx(6.65, abs=0.005)
    assert fire.guyette_interval(22.9, 1236.0, 0.282) == pytest.approx(4.21, abs=0.005)
    with jax.enable_x64(False):
        for case, years in {
            (19.3, 1236, 440): 9.0414,
            (25, 1300, 50): 4.0697,
            (10, 800, 300): 21.6966,
        }.items():
            assert fire.pc2fm_interval(*map(jnp.float32, case)) == pytest.approx(years, rel=1e-4)


def test_fire_kills_by_table_a6():
    lethal = fire_lethality([9.5, 29.5, 49.5, 64.5, 84.5], PAPER_GROUPS)
    by_group = dict(zip(PAPER_GROUPS, lethal.transpose(2, 1, 0), strict=True))
    np.testing.assert_allclose(by_group["QQ"], [[0.6, 0.35, 0.15, 0.15, 0.05], [0.7, 0.45, 0.25, 0.25, 0.1]])
    np.testing.assert_allclose(by_group["FG"][0], [1, 1, 1, 1, 0.6])
    np.testing.assert_allclose(by_group["GS"][0], [0.35, 0.15, 0.05, 0.05, 0.05])


def test_jenkins_matches_a_worked_tree():
    parts = biomass.parts(jnp.array(30.0), 9)
    assert biomass.aboveground(jnp.array(30.0), 9) == pytest.approx(526.63, abs=0.01)
    ratios = {"foliage": 0.0205, "coarse_roots": 0.1894, "bark": 0.1263, "wood": 0.6143, "branches": 0.2389}
    assert {name: parts[name] / 526.63 for name in ratios} == pytest.approx(ratios, abs=1e-4)


def test_default_volume_rises_with_diameter_and_is_near_fias_means():
    fitted = jfm.load_model().volume
    shape = (float(fitted["height"].mean()), float(fitted["onset"]), float(fitted["reach"]))
    assert volume.tree_volume(jnp.array(12.6), *shape) == 0
    assert (np.diff(volume.tree_volume(jnp.linspace(12.7, 200, 99), *shape)) > 0).all()
    found = volume.tree_volume(jnp.array([14.5, 19.5, 29.5, 49.5]), *shape)
    np.testing.assert_allclose(found, [0.053, 0.145, 0.46, 1.57], rtol=0.08)


def test_noise_has_mean_one_and_a_heavy_tail_of_deaths():
    count = 40_000
    variation = random_effects.VarianceComponents(
        *(jnp.full(count, x) for x in (0.3, 0.2, 0.4, 3.5, 0.03, 7.0, 1.1))
    )
    key = jnp.zeros((2, count), jnp.uint32)
    random = random_effects.RandomDraws.of(
        key, key, jnp.arange(count), jnp.arange(count), jnp.arange(4, 8), 2
    )
    growth_multiplier, hazard_multiplier = variation.period_effects(random)
    for draws in (
        *variation.plot_effects(random),
        growth_multiplier[0],
        hazard_multiplier[0],
        variation.understorey(random),
    ):
        assert draws.mean() == pytest.approx(1, abs=0.025)
    assert (hazard_multiplier[0] == hazard_multiplier[1]).all() and abs(
        np.corrcoef(hazard_multiplier[1], hazard_multiplier[2])[0, 1]
    ) < 0.02
    assert (hazard_multiplier[0] > 5).mean() > 10 * stats.gamma(3.5, scale=1 / 3.5).sf(5)


def test_the_quick_exponential_and_its_slope_are_exact_to_single_precision():
    x = np.linspace(-8, 3, 20_001, dtype=np.float32)
    for found in jax.jit(jax.vmap(jax.value_and_grad(quick_exp)))(x):
        np.testing.assert_allclose(found, np.exp(x.astype(float)), rtol=1e-6)
    low, high, missing = quick_exp(jnp.array([-1e4, 1e4, jnp.nan], jnp.float32))
    assert 0 <= low < 1e-37 and high > 1e38 and np.isnan(missing)
