"""From an inventory and the settings of `project` to what `simulate` takes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Unpack

import equinox as eqx
import numpy as np

from jfm import limits
from jfm.errors import InputError
from jfm.io.kinds import InventoryLike, PlotsLike
from jfm.models.arrays import Array
from jfm.models.forest.accounts import State
from jfm.models.forest.dynamics import Drivers
from jfm.models.forest.harvest import Cuts
from jfm.models.forest.managed import Forest
from jfm.models.forest.rates import as_arrays
from jfm.projection.engine.batches import take
from jfm.projection.engine.resume import continued
from jfm.projection.experiment import prepare
from jfm.projection.forecast import Forecast
from jfm.projection.members import build
from jfm.projection.settings import Metrics, ScenarioSettings, Settings, takes

# A member's inputs take about 20 kB, and all are in memory at once.
_MOST_MEMBERS = 500_000
_build = eqx.filter_jit(build)


def _without_spares(cuts: Cuts, used: Array | None) -> Cuts:
    count = max(1, *(int(np.max(x)) for x in (used, cuts.by_stand, 0) if x is not None))
    return replace(take(replace(cuts, by_stand=None), slice(count)), by_stand=cuts.by_stand)


@takes(ScenarioSettings)
def inputs(
    inventory: InventoryLike | Forecast,
    plots: PlotsLike = None,
    *,
    metrics: Metrics = None,
    fire_mode: str = "sampled",
    **settings: Unpack[ScenarioSettings],
) -> tuple[Forest, State, Drivers]:
    """Check all input, make the random draws, and return the forest, its state at the start and its drivers.

    The last axis of their arrays has every climate, fire regime, harvest, plot and member, in that order, the
    last changing fastest. These are the members that `project` runs with the same settings. All is metric.

    Args:
        inventory, plots: whatever `project` takes.
        metrics: those that `simulate` will be asked for. By default it can give any that is built in.
        fire_mode: "sampled" draws the fires. "expected" takes their mean toll every year, which has a
            gradient with respect to the chance of fire.
    """
    if fire_mode not in ("sampled", "expected"):
        raise InputError(f"fire_mode must be sampled or expected, not {fire_mode!r}.")
    if isinstance(inventory, Forecast):
        experiment = continued(inventory, {**settings, "metrics": metrics}, extensible=True)
    else:
        experiment = prepare(inventory, plots, Settings.of(settings, metrics=metrics), extensible=True)
    limits.check_limit("scenarios × plots × members of `inputs`", math.prod(experiment.shape), _MOST_MEMBERS)
    config = experiment.config
    cuts = _without_spares(config.cuts, experiment.scenarios.cut)
    config = replace(config, cuts=cuts, sampled_fire=fire_mode == "sampled")
    batch = experiment.batch(*np.indices(experiment.shape).reshape(3, -1))
    forest, state, drivers = _build(as_arrays(config), as_arrays(batch), experiment.metrics)
    if len(experiment.labels["harvest"]) == len(forest.own_harvests) == 1:
        ((name, harvest),) = forest.own_harvests.items()
        parts = {"harvest" if key == name else key: own for key, own in state.parts.items()}
        forest, state = replace(forest, harvest=harvest, applies={}), replace(state, parts=parts)
    return forest, state, drivers
