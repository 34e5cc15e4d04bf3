"""The predictors that an equation's terms may name, and the fixed scale each is put on.

The scales do not depend on the data, so priors always mean the same, and one fit can be another's prior.
"""

import math
from typing import NamedTuple

EQUATIONS = ("growth", "mortality", "recruitment", "ingrowth")
CLIMATE = ("temperature", "precipitation")
SPECIES_EFFECTS = ("species_growth", "species_mortality")
SITE_COLUMNS = {
    "temperature": "temperature_c",
    "precipitation": "precipitation_mm",
    "elevation": "elevation_m",
    "slope": "slope_pct",
    "site_productivity": "site_productivity",
}

_OF_A_TREE = ("growth", "mortality")
# Only plots that measure saplings can supply these, and only such plots are used to fit recruitment.
_WITH_SAPLINGS = ("recruitment",)


class Predictor(NamedTuple):
    centre: float
    unit: float
    equations: tuple[str, ...] = EQUATIONS


PREDICTORS = {
    "dbh": Predictor(22, 10, _OF_A_TREE),
    "log_dbh": Predictor(math.log(22), 0.5, _OF_A_TREE),
    "sapling": Predictor(0, 1, _OF_A_TREE),
    "large": Predictor(0, 20, _OF_A_TREE),
    "overtopping": Predictor(12, 10, _OF_A_TREE),
    "suppression": Predictor(0.55, 0.3, _OF_A_TREE),
    "basal_area": Predictor(20, 10),
    "log_basal_area": Predictor(math.log(21), 0.5),
    "crowding": Predictor(0, 10),
    "species_diversity": Predictor(1, 0.4),
    "size_diversity": Predictor(1.6, 0.4),
    "log_mean_dbh": Predictor(math.log(24), 0.25),
    "log_group_area": Predictor(1, 1),
    "log_poles": Predictor(2.5, 1),
    "log_all_poles": Predictor(4.5, 0.7),
    "trees": Predictor(200, 400, _WITH_SAPLINGS),
    "log_trees": Predictor(4, 1.5, _WITH_SAPLINGS),
    "closure": Predictor(0, 1, _WITH_SAPLINGS),
    "sapling_area": Predictor(3, 3, (*_OF_A_TREE, *_WITH_SAPLINGS)),
    "temperature": Predictor(12.5, 3),
    "precipitation": Predictor(1150, 200),
    "elevation": Predictor(300, 300),
    "slope": Predictor(20, 20),
    "site_productivity": Predictor(5, 2),
    "north": Predictor(0, 1),
    "south": Predictor(0, 1),
    "species_growth": Predictor(0, 0.25),
    "species_mortality": Predictor(0, 0.5),
}
