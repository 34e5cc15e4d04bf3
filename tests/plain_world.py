"""SIMULATED forests unlike the default model's, tree by tree, by rules that are not jfm's."""

import numpy as np
import pandas as pd

YEARS, LIMIT = 10, 15.0
# cm a year, deaths a year, and new trees a hectare and year. Each species starts in its steady state.
GIANTS = {
    "Sequoia sempervirens": (0.35, 0.0045, 0.7),
    "Tsuga heterophylla": (0.25, 0.015, 2.0),
    "Notholithocarpus densiflorus": (0.15, 0.02, 3.0),
}
YOUNG = {"Pinus halepensis": (0.4, 0.01, 14.0), "Quercus ilex": (0.2, 0.01, 10.0)}
# The smallest tree of each circle, and its hectares.
CIRCLES = {LIMIT: 0.03, 25.0: 0.1, 45.0: 0.2}


def _stand(rng, kinds, hectares, visits, largest):
    parts, level = [], rng.gamma(12, 1 / 12)
    for name, (growth, death, new) in kinds.items():
        # The years of birth of all that passed the limit, and of death.
        span = (largest - LIMIT) / growth
        born = rng.uniform(
            -span, YEARS * (visits - 1), rng.poisson(level * new * hectares * (span + YEARS * (visits - 1)))
        )
        speed = growth * rng.uniform(0.8, 1.2, len(born))
        died = born + rng.exponential(1 / death, len(born))
        parts.append(pd.DataFrame({"species": name, "born": born, "died": died, "speed": speed}))
    trees = pd.concat(parts, ignore_index=True).rename_axis("tree").reset_index()
    trees["ground"] = rng.uniform(0, hectares, len(trees))
    for year in YEARS * np.arange(visits):
        own = trees[(trees["born"] <= year) & (trees["died"] > max(year - YEARS, 0))]
        dbh = LIMIT + own["speed"] * (np.minimum(year, own["died"]) - own["born"])
        yield own.assign(
            year=1990 + year, dbh_cm=dbh.round(1), status=np.where(own["died"] > year, "live", "dead")
        )


def forest(kinds, plots, circles, visits=3, largest=330, seed=0):
    """Trees and plots. A tree is tallied where it stands within the circle of its size."""
    rng, names = np.random.default_rng(seed), [f"p{at:03}" for at in range(plots)]
    trees = pd.concat(
        visit.assign(plot=name)
        for name in names
        for visit in _stand(rng, kinds, max(circles.values()), visits, largest)
    )
    hectares = np.array(list(circles.values()))[np.searchsorted(list(circles), trees["dbh_cm"], "right") - 1]
    trees = trees.assign(trees_per_ha=1 / hectares)[trees["ground"] < hectares]
    trees = trees[(trees["status"] == "live") | trees.duplicated(["plot", "tree"])]
    table = pd.DataFrame({"plot": names, "site": names, "min_dbh_cm": LIMIT})
    return trees.drop(columns=["born", "died", "speed", "ground"]), table
