"""SIMULATED research plots, tree by tree, by rules that are not jfm's.

Growth rises steeply with size, with skewed noise, tape errors and a lasting effect for each tree. Saplings
die less than in the default model, and large trees more. Whole plots have bad years.
"""

import numpy as np
import pandas as pd

SPECIES = {"northern red oak": 1.3, "red maple": 0.8, "sweet birch": 1.0}
YEARS, LIMIT, RECRUITS = 6, 5.0, 30.0


def growth(dbh, species):
    return 0.0045 * dbh**1.15 * pd.Series(species).map(SPECIES).to_numpy()


def mortality(dbh):
    return 0.012 + 0.00001 * (dbh - 20) ** 2


def _plot(rng, name, hectares, visits):
    count = rng.poisson(900 * hectares)
    trees = pd.DataFrame(
        {
            "tree": np.arange(count),
            "species": rng.choice(list(SPECIES), count),
            "dbh_cm": np.minimum(LIMIT + rng.exponential(11, count), 80),
            "own": rng.gamma(4, 1 / 4, count),
        }
    )
    rows, growth_multiplier = [trees.assign(year=2000, status="live")], rng.uniform(0.8, 1.2)
    for visit in range(1, visits):
        dbh = trees["dbh_cm"].to_numpy()
        alive = rng.random(len(dbh)) < (1 - mortality(dbh) * rng.choice([0.75, 2.0], p=[0.8, 0.2])) ** YEARS
        gain = (
            YEARS
            * growth_multiplier
            * growth(dbh, trees["species"])
            * trees["own"]
            * rng.gamma(3, 1 / 3, len(dbh))
        )
        dead = trees[~alive].assign(dbh_cm=np.nan, status="dead")
        new = rng.poisson(RECRUITS * YEARS * hectares)
        young = {
            "species": "red maple",
            "dbh_cm": LIMIT + rng.uniform(0, 0.4, new),
            "own": rng.gamma(4, 1 / 4, new),
        }
        young = pd.DataFrame({"tree": count + np.arange(new)} | young)
        count += new
        grown = np.maximum(dbh + gain + 0.05 * rng.standard_t(3, len(dbh)), LIMIT)
        trees = pd.concat([trees.assign(dbh_cm=grown)[alive], young], ignore_index=True)
        rows.append(pd.concat([trees.assign(status="live"), dead]).assign(year=2000 + YEARS * visit))
    return pd.concat(rows).drop(columns="own").assign(plot=name, trees_per_ha=1 / hectares)


def research_plots(plots, hectares, visits=2, seed=0):
    """Trees and plots, with about 900 trees a hectare."""
    rng, names = np.random.default_rng(seed), [f"p{at:03}" for at in range(plots)]
    trees = pd.concat([_plot(rng, name, hectares, visits) for name in names], ignore_index=True)
    site = {"temperature_c": 9.0, "precipitation_mm": 1200.0, "min_dbh_cm": LIMIT}
    return trees, pd.DataFrame({"plot": names} | site)
