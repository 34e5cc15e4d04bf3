"""How much of a fitted model's mortality of hosts is left where no pest has come."""

import numpy as np

from jfm.forest.model import Model
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.trees import as_listed, at_middle, at_start, fair_trees, mortality_cells
from jfm.forest.outbreaks import background_of, of_genus
from jfm.forest.pests import SHIPPED
from jfm.forest.stands import site_values
from jfm.io.inventory.read import Inventory

# The prior's factor counts for as much as so many expected deaths.
_PRIOR_DEATHS = 10


def backgrounds(
    model: Model, earlier: Model | None, inventory: Inventory, data: Remeasurements
) -> dict[str, float]:
    """Observed over expected deaths of the hosts that are not infested, shrunk towards the prior's factor."""
    species, found = data.old["species"][fair_trees(data, "mortality")], {}
    hosts = {name: of_genus(species, pest.genus) for name, pest in SHIPPED.items()}
    observed = expected = np.zeros(len(species))
    if np.any(list(hosts.values())):
        point, plots = PointEstimate.of(model), inventory.plots.loc[data.intervals["plot"]]
        listed = as_listed(data, site_values(plots, model.ranges["mean"], (), model.locality), point.species)
        cells = mortality_cells(data, at_middle(data, at_start(data, listed, point), point), by_tree=True)
        observed, expected = cells.observed, cells.expected_under(point)
    for name, own in hosts.items():
        deaths = observed[own].sum() + _PRIOR_DEATHS * background_of(earlier, name)
        found[name] = min(float(deaths / (expected[own].sum() + _PRIOR_DEATHS)), 1.0)
    return found
