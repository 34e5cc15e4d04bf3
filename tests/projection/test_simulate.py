from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import plain_forest as plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_forest import projected, small_batch

import jfm
from jfm.models.forest.stand import stand_predictors
from jfm.projection.engine.batches import take
from jfm.projection.members import build, starting_rates

pytestmark = pytest.mark.usefixtures("quick_compiling")

run = jax.jit(projected, static_argnums=2)


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def test_stand_predictors_match_their_definitions():
    experiment, config, batch = small_batch(members=1, metrics="basal_area")
    expected = plain.predictors(
        experiment.model.spec, batch.stands.trees[..., 1], {"temperature": 0, "site_index": 20}, 10, 1000
    )
    for name, values in stand_predictors(config.grid, batch.stands.trees).items():
        np.testing.assert_allclose(values[:, 1], expected[name], rtol=1e-7, err_msg=name)


def test_the_projection_matches_the_g_matrix():
    experiment, config, batch = small_batch(
        climate="rcp85", climate_share=0.5, years=30, noise=False, metrics="basal_area"
    )
    batch = eqx.tree_at(
        lambda x: x.draws.transfer, batch, replace_fn=lambda x: x * (np.arange(5) < 3)[:, None]
    )
    spec, (last, metrics) = (
        experiment.model.spec,
        run(config, batch, ("basal_area", "species_diversity", "trees")),
    )
    area = np.pi * (np.array(spec.grid.diameters) / 200) ** 2
    for member in range(4):
        one = take(batch, member)
        trees, site, path = one.stands.trees, one.stands.site, one.scenarios.climate
        start = plain.filled(plain.predictors(spec, trees, site, site["temperature"], site["precipitation"]))
        for year, (warming, wetting) in enumerate(zip(path.warming, path.wetting, strict=True)):
            effective = site["temperature"] + warming / 2, site["precipitation"] * (1 + wetting) / 2
            values = plain.predictors(
                spec, trees, site, *effective, 0.55 + max(start - 0.55, 0) * np.exp(-(year + 0.5) / 50)
            )
            trees = plain.one_year(spec, one.draws.coefficients, one.draws.recruitment_sd, trees, values)
        np.testing.assert_allclose(last.trees[..., member], trees, rtol=1e-7, atol=1e-12)
        found = {name: values[-1, member] for name, values in metrics.items()}
        expected = {
            "basal_area": area @ trees.sum(1),
            "trees": trees.sum(),
            "species_diversity": plain.entropy(np.bincount(spec.guild_groups, area @ trees)),
        }
        assert found == pytest.approx(expected, rel=1e-7)


@pytest.fixture(scope="module")
def managed():
    """A run with every part switched on, and the gradient of a mix of its results."""
    settings = {"climate": "rcp85", "fire": "guyette", "harvest": "residual:9@5", "years": 12}
    _, config, batch = small_batch(economics=jfm.Economics(carbon_price=20), **settings)

    def result(inputs):
        found = projected(*inputs, ("npv", "carbon_total", "species_diversity"))[1]
        return (
            found["npv"][-1] / 100 + found["carbon_total"][-1] + 10 * found["species_diversity"][-1]
        ).mean()

    return (replace(config, sampled_fire=False), batch), eqx.filter_jit(eqx.filter_value_and_grad(result))


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    [
        lambda x: x[1].draws.coefficients["growth"],
        lambda x: x[1].draws.coefficients["mortality"],
        lambda x: x[1].draws.coefficients["recruitment"],
        lambda x: x[1].draws.variation.mortality_spell_shape,
        lambda x: x[1].draws.regrowth.flush_stems,
        lambda x: x[1].draws.nested.memory,
        lambda x: x[1].draws.transfer,
        lambda x: x[1].stands.trees,
        lambda x: x[1].stands.site["temperature"],
        lambda x: x[1].scenarios.fire.population,
        lambda x: x[0].cuts.residual,
        lambda x: x[0].market.discount_rate,
    ],
)
def test_gradients_match_finite_differences(managed, place):
    inputs, gradient = managed
    value = place(inputs)
    step = 1e-6 * value * np.random.default_rng(0).normal(size=value.shape)
    up, down = (gradient(eqx.tree_at(place, inputs, np.asarray(value + s)))[0] for s in (step, -step))
    assert float((place(gradient(inputs)[1]) * step).sum()) == pytest.approx(
        float(up - down) / 2, rel=1e-4, abs=0
    )


def test_an_empty_stand_has_finite_values_and_gradients(managed):
    inputs, gradient = managed
    empty = eqx.tree_at(lambda x: x[1].stands.trees, inputs, replace_fn=np.zeros_like)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient(empty)))


@pytest.fixture(scope="module")
def burning():
    return small_batch(members=4, fire=["3-severe", "prescribed:2"], harvest="partial:0.5@4", years=15)[1:]


STOCKS = ("carbon_total", "carbon_coarse_roots")
FLOWS = ("carbon_growth", "carbon_respiration", "fire_emissions", "carbon_removals")


@pytest.mark.slow
@given(seed=st.integers(0, 2**31), share=st.floats(0, 1), wildness=st.sampled_from([0.0, 0.05, 1.0]))
def test_counts_stay_positive_and_carbon_balances(burning, seed, share, wildness):
    rng, (config, batch) = np.random.default_rng(seed), burning
    coefficients = {
        name: x + wildness * rng.normal(size=x.shape) for name, x in batch.draws.coefficients.items()
    }
    # An exponential of wild coefficients would only overflow.
    coefficients["growth"] += 0.9 * (batch.draws.coefficients["growth"] - coefficients["growth"])
    trees = batch.stands.trees * rng.gamma(0.5, 2, batch.stands.trees.shape)
    batch = eqx.tree_at(lambda x: (x.draws.coefficients, x.stands.trees), batch, (coefficients, trees))
    batch = replace(batch, fire=rng.integers(2**31, size=16, dtype=np.int32))
    config = eqx.tree_at(lambda x: x.cuts.shares, config, 2 * share * config.cuts.shares)
    with jax.enable_x64(True):
        last, metrics = jax.device_get(run(config, batch, (*STOCKS, *FLOWS)))
    stock = sum(metrics[name] for name in STOCKS)
    growth, respiration, fire, removals = (metrics[name][1:] for name in FLOWS)
    np.testing.assert_allclose(
        np.diff(stock, axis=0), growth - respiration - fire - removals, atol=1e-6 * stock.max()
    )
    assert last.trees.min() >= 0 and fire.max() > 0
    assert min(flow.min() for flow in (growth, respiration, fire, removals)) > -1e-9


@pytest.mark.slow
def test_fires_arrive_at_their_rate_with_the_papers_severities():
    _, config, batch = small_batch(members=500, fire=["4", "4-severe"], years=40, metrics="basal_area")
    fire = jax.jit(build)(config, batch)[2].fire
    assert fire.burns().mean() == pytest.approx(1 - np.exp(-1 / 4), rel=0.03)
    # A large conifer dies in severity 5 alone.
    killed = jax.vmap(lambda year: year.kills(config.lethal[-1]))(fire)[:, 4].reshape(40, 2, -1)
    np.testing.assert_allclose(killed.mean((0, 2)) / fire.burns().mean(), [0.05, 0.10], rtol=0.15)
    assert (killed[:, 1] >= killed[:, 0]).all()


@pytest.mark.slow
def test_metrics_that_are_not_asked_for_are_not_computed():
    def work(metrics):
        _, config, batch = small_batch(metrics=metrics, years=5)
        program = run.lower(config, batch, tuple(metrics)).compile()
        return program.cost_analysis()["flops"], program.as_text()

    (lean, text), (full, _) = work(["basal_area"]), work(["basal_area", "size_diversity", "carbon_total"])
    assert lean < 0.8 * full and "f64[11,5" not in text


def test_the_projection_and_its_gradient_lower_for_cuda(managed, monkeypatch):
    # Only a model of many rows has matrix products.
    monkeypatch.setattr("jfm.models.forest.stand._SHORT_SUM", 0)
    inputs, gradient = managed[0], managed[1].__wrapped__
    forward = jax.jit(lambda inputs: projected(*inputs, ("npv", "carbon_total"))[1])
    for function in (forward, gradient, jax.jit(lambda inputs: starting_rates(*inputs))):
        flat, structure = jax.tree.flatten(inputs)
        call = jax.jit(lambda *x, f=function, s=structure: jax.tree.leaves(f(jax.tree.unflatten(s, x))))
        exported = jax.export.export(call, platforms=["cuda"])(*map(jnp.asarray, flat))
        assert exported.platforms == ("cuda",) and "custom_call" not in exported.mlir_module()
        products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line]
        assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
