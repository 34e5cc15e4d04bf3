import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm_frechet

from jfm.models.rust import PUBLISHED, Rates, closed_form, fate_probabilities, integrate, vector_field

rate_sets = st.tuples(*[st.floats(0, 1)] * 3)
stands = st.tuples(*[st.floats(0, 2000)] * 2)
spans = st.floats(0.01, 30)


@jax.jit
def _closed(trees, rates, years):
    return closed_form(trees, Rates(*rates), years)


@jax.jit
def _integrated(trees, rates, years):
    return integrate(trees, lambda time: Rates(*rates), years)


def after(trees, rates, years, solve=_closed):
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return np.asarray(solve(np.array(trees, float), np.array(rates, float), float(years)))


@given(stands, rate_sets, spans)
def test_closed_form_is_the_integrated_ode(trees, rates, years):
    np.testing.assert_allclose(
        after(trees, rates, years), after(trees, rates, years, _integrated), 1e-8, 1e-8
    )


@given(stands, rate_sets, spans, spans)
def test_path_invariance(trees, rates, first, second):
    in_two = after(after(trees, rates, first), rates, second)
    np.testing.assert_allclose(in_two, after(trees, rates, first + second), 1e-12, 1e-12)


@given(stands, rate_sets, spans)
def test_total_never_rises_and_no_class_is_negative(trees, rates, years):
    later = after(trees, rates, years)
    assert later.min() >= 0
    assert later.sum() <= sum(trees) * (1 + 1e-14)


@given(stands, st.tuples(*[st.floats(0.001, 1)] * 3))
def test_decay_to_zero(trees, rates):
    assert after(trees, rates, 1e5).max() < 1e-30


@pytest.mark.parametrize("model", [2, 3])
def test_rates_give_the_printed_equation(float64, model):
    alpha, beta, rho = PUBLISHED[model]
    rates, time = Rates.from_paper(alpha, beta, rho), 420
    printed = (200 - beta * 300) * np.exp(-rho * time) + beta * 300 * np.exp(-alpha * time)
    found = closed_form(jnp.array([300.0, 200.0]), rates, time)
    np.testing.assert_allclose(found, [300 * np.exp(-alpha * time), printed], 1e-12)
    np.testing.assert_allclose([rates.alpha, rates.beta], [alpha, beta], 1e-12)
    assert vector_field(jnp.array([500.0, 0.0]), rates).sum() > 0  # the fault in the published sets


# Over 8 years, a gap of 0.0625 is where the series hands over.
@pytest.mark.parametrize("gap", [0, 1e-14, -1e-10, 1e-7, -1e-4, 0.01, 0.0624999, 0.0625001, -0.0625001, 2])
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 2e-5)])
def test_values_and_gradients_near_rho_equal_to_alpha(gap, x64, tolerance):
    def generator(healthy_death, infection, infected_death):
        return 8 * np.array([[-healthy_death - infection, 0], [infection, -infected_death]])

    rates, trees = np.array([0.0625, 0.0625, 0.125 + gap]), np.array([300.0, 200.0])
    exact = [expm_frechet(generator(*rates), generator(*unit)) for unit in np.eye(3)]
    with jax.enable_x64(x64):
        np.testing.assert_allclose(_closed(trees, rates, 8.0), exact[0][0] @ trees, tolerance)
        for differentiate in (jax.jacrev, jax.jacfwd):
            found = differentiate(_closed, 1)(trees, rates, 8.0)
            np.testing.assert_allclose(found.T, [slope @ trees for _, slope in exact], tolerance, tolerance)


def test_gradients_are_finite_at_extremes():
    for rates in ([0.0, 0.0, 0.0], [0.0, 1e-3, 1e6], [1e6, 1e6, 0.0]):
        assert np.isfinite(jax.jacrev(_closed, 1)(jnp.ones(2), jnp.array(rates), 30.0)).all()


def test_fates_are_the_matrix_exponential(float64, transition):
    found = fate_probabilities(Rates(*jnp.array([0.02, 0.1, 0.3])), 2.5)
    np.testing.assert_allclose(found, transition(0.02, 0.1, 0.3, 2.5)[:2], 1e-12, 1e-15)
