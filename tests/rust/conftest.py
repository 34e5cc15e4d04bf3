import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from jfm import rust


@pytest.fixture
def float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def transition():
    """An independent solution: the matrix exponential over (uninfected, infected, dead)."""

    def solve(healthy_death, infection, infected_death, years):
        leaving = healthy_death + infection
        generator = [[-leaving, infection, healthy_death], [0, -infected_death, infected_death], [0, 0, 0]]
        return expm(np.array(generator) * years)

    return solve


@pytest.fixture(scope="session")
def simulate(transition):
    """236 simulated plots with normal errors (sd 8 and 10, correlation -0.5), for `rates(plot)`."""

    def plots(rates, seed=0):
        random = np.random.default_rng(seed)
        table = pd.DataFrame(
            {
                "age_1": random.integers(5, 20, 236),
                "site_index_ft": random.uniform(50, 100, 236),
                "hardwoods_per_acre": random.uniform(0, 1500, 236),
                "hardwood_basal_area_ft2_per_acre": random.uniform(0, 40, 236),
                "elevation": random.normal(200, 50, 236),
                "uninfected_1": random.uniform(150, 700, 236),
                "infected_1": random.uniform(120, 300, 236),
            }
        )
        table["age_2"] = table["age_1"] + random.integers(2, 5, 236)
        expected = [
            np.array([p.uninfected_1, p.infected_1, 0]) @ transition(*rates(p), p.age_2 - p.age_1)
            for p in table.itertuples()
        ]
        errors = random.multivariate_normal([0, 0], [[64, -40], [-40, 100]], 236, method="cholesky")
        table[["uninfected_2", "infected_2"]] = np.array(expected)[:, :2] + errors
        return table

    return plots


@pytest.fixture(scope="session")
def model_2(simulate):
    slope = np.array([0.00025, 0.0003, 0.0016])
    return lambda seed=0: simulate(lambda p: slope * p.site_index_ft * p.hardwoods_per_acre / 1000, seed)


@pytest.fixture(scope="session")
def plots(model_2):
    return model_2()


@pytest.fixture(scope="session")
def sur(plots):
    return rust.fit(plots, method="sur")


@pytest.fixture(scope="session")
def nuts(plots):
    return rust.fit(plots, warmup=300, draws=500)
