"""Simulated plots, to try the fits on."""

import jax
import numpy as np
import pandas as pd

from jfm.models.rust import Rates, closed_form

# Rates for each unit of S·HDT/1000. They are of the size of the paper's, but none is negative.
_SLOPE = (0.00025, 0.0003, 0.0016)
_ERRORS = ((15.0**2, -0.5 * 15 * 18), (-0.5 * 15 * 18, 18.0**2))


def simulated_plots(*, plots: int = 236, seed: int = 0) -> pd.DataFrame:
    """SIMULATED plots like those of Lee and Hong's Table 1, in trees per acre, three years apart.

    They follow model 2 with healthy death 0.00025, infection 0.0003 and infected death 0.0016. Errors are
    normal, with standard deviations of 15 and 18 and a correlation of -0.5; counts stop at zero.
    """
    random = np.random.default_rng(seed)
    age = random.integers(5, 24, plots)
    site_index = random.normal(74, 12, plots).clip(30, 109).round()
    hardwoods = np.ceil(random.exponential(564, plots)).clip(max=3413)
    start = np.ceil(random.gamma((2.5, 3.6), (95, 39), (plots, 2)))
    with jax.enable_x64(True):
        rates = Rates(*np.outer(_SLOPE, site_index * hardwoods / 1000))
        expected = np.asarray(closed_form(jax.numpy.asarray(start), rates, 3.0))
    end = (expected + random.multivariate_normal((0, 0), _ERRORS, plots, method="cholesky")).clip(0).round()
    columns = {"plot": np.arange(plots) + 1, "age_1": age, "age_2": age + 3}
    columns |= {"site_index_ft": site_index, "hardwoods_per_acre": hardwoods}
    for visit, counts in enumerate((start, end), 1):
        columns |= {f"uninfected_{visit}": counts[:, 0], f"infected_{visit}": counts[:, 1]}
    return pd.DataFrame(columns).astype(int)
