"""A slow, plain forest model in NumPy that builds the paper's G matrix, and small inputs to try it on."""

import jax
import numpy as np
import pandas as pd
from scipy.stats import norm

from jfm.projection.experiment import Settings, prepare
from jfm.projection.members import build
from jfm.projection.simulate import simulate

PLOTS = pd.DataFrame(
    {
        "plot": ["ridge", "cove"],
        "temperature_c": [11.5, 14.0],
        "precipitation_mm": [1100.0, 1350.0],
        "min_dbh_cm": 2.54,
        "area_ha": [30.0, 10.0],
    }
)
TREES = pd.DataFrame(
    [
        ("ridge", "white oak", 44.0, 45.0),
        ("ridge", "white oak", 21.0, 90.0),
        ("ridge", "northern red oak", 66.0, 15.0),
        ("ridge", "pignut hickory", 17.5, 75.0),
        ("ridge", "red maple", 3.1, 370.0),
        ("ridge", "Virginia pine", 28.0, 30.0),
        ("cove", "yellow-poplar", 96.0, 15.0),
        ("cove", "yellow-poplar", 38.0, 60.0),
        ("cove", "sugar maple", 10.4, 185.0),
        ("cove", "American beech", 13.2, 105.0),
    ],
    columns=["plot", "species", "dbh_cm", "trees_per_ha"],
)


def small_batch(members=2, trees=TREES, **settings):
    """An experiment, and its setup and a batch of every stand and member in float64."""
    experiment = prepare(trees, PLOTS, Settings(members=members, **settings))
    scenario, stand, member = np.indices(experiment.shape).reshape(3, -1)
    inputs = (experiment.config, experiment.batch(scenario, stand, member))
    return experiment, *jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, inputs)


def projected(config, batch, metrics):
    """The last state, and the metrics by year."""
    return simulate(*build(config, batch, metrics), metrics, rewrite=False)


def entropy(areas):
    shares = areas[areas > 0] / areas.sum()
    return -(shares * np.log(shares)).sum()


def climate(temperature, precipitation):
    moisture = np.log(precipitation / (430 + 28 * temperature) + 1e-3)
    return {
        "temperature": temperature,
        "precipitation": precipitation,
        "warmth": 11 + 12 * np.tanh((temperature - 11) / 12),
        "moisture": 0.4 + 0.8 * np.tanh((moisture - 0.4) / 0.8),
        "drought": np.clip(0.25 - moisture, 0, 0.8),
    }


def filled(values):
    return values["density"] * np.exp(0.7 * max(0.45 - values["moisture"], 0))


def predictors(spec, trees, site, temperature, precipitation, ceiling=9.0):
    """Every predictor by row and group, from its definition in the manual."""
    dbh = np.array(spec.grid.diameters)[:, None]
    area = trees * np.pi * (dbh / 200) ** 2
    tall = dbh >= spec.overstorey_cm
    basal_area, by_row = (area * tall).sum(), area.sum(1)
    larger = (by_row[::-1].cumsum()[::-1] - by_row / 2)[:, None]
    poles = (trees * tall * (dbh < spec.overstorey_cm + 4)).sum(0)
    size, classes = np.minimum(dbh, 110), np.searchsorted(spec.class_edges, dbh[:, 0], side="right")
    density = (trees * (dbh / 25.4) ** 1.605 / np.array(spec.grid.capacities)).sum()
    values = site | {
        "dbh": size,
        "log_dbh": np.log(size),
        "sapling": np.maximum(np.log(12.7 / size), 0),
        "large": np.maximum(size - 40, 0),
        "overtopping": larger,
        "suppression": larger / (np.maximum(larger, basal_area) + 2),
        "basal_area": basal_area,
        "log_basal_area": np.log(basal_area + 1),
        "crowding": max(basal_area - 45, 0),
        "species_diversity": entropy(np.bincount(spec.guild_groups, (area * tall).sum(0))),
        "size_diversity": entropy(np.bincount(classes, (area * tall).sum(1))),
        "log_mean_dbh": np.log(((trees * tall * dbh**2).sum() + 400) / ((trees * tall).sum() + 1)) / 2,
        "log_group_area": np.log((area * tall).sum(0) + 1),
        "log_poles": np.log(poles + 5),
        "log_all_poles": np.log(poles.sum() + 15),
        "trees": trees.sum(0),
        "log_trees": np.log(trees.sum(0) + 15),
        "closure": 1 - np.exp(-area.sum() / 4),
        "sapling_area": (area * ~tall).sum(),
        "north": 1 / (1 + np.exp((site["temperature"] - 8.5) / 0.6)),
        "south": 1 / (1 + np.exp((15.5 - site["temperature"]) / 0.8)),
        "medium": np.maximum(np.log(size / 22), 0),
        "rank": larger / (area.sum() + 2),
        "shade": larger / (larger + 15),
        "log_saplings": np.log((trees * ~tall).sum(0) + 100),
        "total_area": area.sum(),
        "light": np.exp(-area.sum() / 10),
        "density": density,
        "log_density": np.log(density + 0.1),
        "log_site_index": np.log(site["site_index"] / 18.6),
        **climate(temperature, precipitation),
    }
    tallied = (trees * np.where(tall, 0.0672, 0.0054)).sum(0)
    values["wholly_absent"] = np.minimum(site.get("wholly_absent", 0), np.exp(-tallied))
    return values | {"thinning": max(filled(values) - ceiling, 0)}


def linear(spec, equation, coefficients, values):
    scaled = {name: (values[name] - centre) / unit for name, centre, unit in spec.scales if name in values}
    total = np.zeros((len(spec.grid.diameters), len(spec.guilds)))
    for term, coefficient in zip(spec.terms(equation), coefficients, strict=True):
        for name in term:
            coefficient = coefficient * scaled[name]
        total += coefficient
    return total


def one_year(spec, coefficients, recruitment_sd, trees, values):
    """y' = G y + R (Ma 2016, 2-2 and S1 to S3)."""
    dbh, (rows, groups) = np.array(spec.grid.diameters), trees.shape
    eta = {name: linear(spec, name, each, values) for name, each in coefficients.items()}
    growth, mortality, score = np.exp(eta["growth"]), norm.cdf(eta["mortality"]), eta["recruitment"][0]
    matrix, recruits = np.zeros((groups * rows, groups * rows)), np.zeros(groups * rows)
    for group in range(groups):
        recruits[group * rows] = recruitment_sd[group] * (
            score[group] * norm.cdf(score[group]) + norm.pdf(score[group])
        )
        for row in range(rows):
            at, up = group * rows + row, 0.0
            if row + 1 < rows:
                up = ((dbh[row] + growth[row, group]) ** 2 - dbh[row] ** 2) / (
                    dbh[row + 1] ** 2 - dbh[row] ** 2
                )
                matrix[at + 1, at] = up = min(up, 1) * (1 - mortality[row, group])
            matrix[at, at] = 1 - up - mortality[row, group]
    return (matrix @ trees.T.ravel() + recruits).reshape(groups, rows).T
