"""The differentiable core, on which `project`, `fit` and `optimize` are built.

`inputs` gives a forest, its state and its drivers, and `simulate` is a pure JAX function of the three. A
`Rate`, a `Process` or a `Harvest` of your own takes its place in the forest, and in those three functions.
"""

from jfm.inference.observations import observations
from jfm.models.forest.accounts import State
from jfm.models.forest.dynamics import Drivers, Rates
from jfm.models.forest.likelihood import TreeRecords, log_likelihood
from jfm.models.forest.managed import Forest
from jfm.models.forest.processes import Cut, Harvest, Process, StandInfo
from jfm.models.forest.rates import Linear, Multiplier, Rate
from jfm.planning.solvers.ascent import Solution, maximize
from jfm.projection.inputs import inputs
from jfm.projection.simulate import simulate, step

__all__ = [
    "Cut",
    "Drivers",
    "Forest",
    "Harvest",
    "Linear",
    "Multiplier",
    "Process",
    "Rate",
    "Rates",
    "Solution",
    "StandInfo",
    "State",
    "TreeRecords",
    "inputs",
    "log_likelihood",
    "maximize",
    "observations",
    "simulate",
    "step",
]
