import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from jfm.forest.carbon import decay
from jfm.forest.tables import LITTER_CHEMISTRY
from jfm.forest.yasso import PARAMETER_SETS
from jfm.models.forest.soil import _mean_exp
from jfm.projection.experiment import single_precision

LITTER = [("foliage", 0.0), ("fine_roots", 0.0), ("branches", 1.5), ("coarse_roots", 2.5), ("stems", 12.0)]


def solve(matrix, pools, fall, years):
    """The exact pools after `years` of dx/dt = matrix x + fall. Infinite years give the steady state."""
    if np.isinf(years):
        return -np.linalg.solve(matrix, fall)
    system = np.vstack([np.column_stack([matrix, fall]), np.zeros(6)])
    return (expm(years * system) @ np.append(pools, 1))[:5]


def test_the_single_precision_shortcut_of_a_years_decay_matches_expm1():
    x = -np.geomspace(1e-8, 50, 2000).astype(np.float32)
    np.testing.assert_allclose(_mean_exp(jnp.asarray(x)), np.expm1(x, dtype=float) / x, rtol=1e-6)


def test_yasso_matches_the_reference_fortran(shared):
    cases = pd.read_csv(shared / "carbon" / "yasso07_golden.csv", comment="#")
    assert len(cases) == 56
    with jax.enable_x64(True):
        for case in cases.to_dict("records"):
            start, fall, end = (
                jnp.array([case[f"{kind}_{x}"] for x in "AWENH"]) for kind in ("init", "litter", "out")
            )
            yasso = PARAMETER_SETS[case["params"]]
            climate = yasso.climate_effect(case["T_mean_C"], case["T_amp_C"], case["precip_mm"])
            matrix = climate * np.array(yasso.matrix(case["size_cm"], cap=bool(case["size_cap"])))
            np.testing.assert_allclose(solve(matrix, start, fall, case["years"]), end, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "stock"),
    [("gui2011", 12.28), ("rounded2011", 10.79), ("rantakari2012", 12.78), ("global_nov2011", 7.14)],
)
def test_the_steady_stock_of_foliage(name, stock):
    yasso = PARAMETER_SETS[name]
    climate = yasso.climate_effect(jnp.array([13.08]), 12.0, jnp.array([1236.0]))
    steady = single_precision(decay(yasso, LITTER[:1])).steady_state(jnp.ones((1, 1)), climate)
    assert steady.sum() == pytest.approx(stock, abs=0.006)


def test_the_float32_step_stays_with_the_exact_solution_for_90_years():
    yasso, rng = PARAMETER_SETS["gui2011"], np.random.default_rng(0)
    quick, falls, climates = (
        single_precision(decay(yasso, LITTER)),
        rng.gamma(2, size=(90, 5)),
        rng.uniform(1, 3, 90),
    )
    pools = quick.steady_state(jnp.ones((5, 1)), jnp.array([2.2]))
    exact = np.asarray(pools, float)[..., 0]
    for fall, climate in zip(falls, climates, strict=True):
        pools += quick.change(pools, jnp.asarray(fall)[:, None], jnp.array([climate]))
        with jax.enable_x64(True):
            for at, (part, size) in enumerate(LITTER):
                fresh = fall[at] * np.array(LITTER_CHEMISTRY[part])
                exact[at] = solve(climate * np.array(yasso.matrix(size)), exact[at], fresh, 1.0)
    assert pools.dtype == np.float32
    np.testing.assert_allclose(pools[..., 0], exact, rtol=1e-3)


def test_what_the_pools_lose_is_the_integrated_respiration():
    yasso, fresh = PARAMETER_SETS["gui2011"], 2.0 * np.array(LITTER_CHEMISTRY["stems"])
    with jax.enable_x64(True):
        matrix, start = 2.2 * np.asarray(np.array(yasso.matrix(12.0))), np.array([5.0, 1, 1, 20, 30])
        gain = decay(yasso, LITTER[-1:]).change(
            jnp.array(start)[None, :, None], jnp.array([[2.0]]), jnp.array([2.2])
        )
    path = solve_ivp(
        lambda _, x: [*(matrix @ x[:5] + fresh), -(matrix @ x[:5]).sum()], (0, 1), [*start, 0], rtol=1e-9
    )
    assert 2.0 - np.asarray(gain).sum() == pytest.approx(path.y[5, -1], rel=1e-6)
