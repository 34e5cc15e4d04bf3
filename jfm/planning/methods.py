"""Run the search for one method, and turn what it finds into a `Plan`."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.planning import tables
from jfm.planning.appraisal import Appraiser
from jfm.planning.goals import FLOOR_TOLERANCE
from jfm.planning.plan import Plan
from jfm.planning.search import Search
from jfm.planning.solver import Solutions

# A harvest that takes this share of the basal area counts as clearing the stand.
_CLEARED = 0.9


def _rounded(shares: np.ndarray) -> np.ndarray:
    """Shares are valued as they are written, so that the table replays to the same values."""
    return shares.astype(float).round(4)


def _adapt(search: Search, method: str, robust: Solutions, weights: Mapping[str, float]) -> Solutions:
    """Each method starts from the plan of the one before, which is among its own choices."""
    found = search.adaptive("tree", robust.shares[search.tree.nodes_for("robust")], weights)
    if method == "tree":
        return found
    return search.adaptive("single", found.shares[0, search.tree.nodes], weights)


def _cleared_years(stages: pd.DataFrame, search: Search) -> list[int]:
    taken = stages["basal_area_m2_ha"]
    years = stages.loc[taken > _CLEARED * (taken + stages["left_m2_ha"]), "year"].tolist()
    last = int(search.tree.stages[-1])
    if early := [str(year) for year in years if year != last]:
        warn(f"The plan clears the stand in year {', '.join(early)}. A floor on basal_area prevents it.")
    if last in years:
        mend = (
            "Set" if search.terminal else "Count the timber that it could leave with a terminal value, or set"
        )
        warn(f"The plan clears the stand at its last harvest, in year {last}. {mend} a floor on basal_area.")
    return years


def find_plan(
    search: Search,
    judge: Appraiser,
    method: str,
    asked: Mapping[str, float],
    screened: Callable[[], Mapping[str, np.ndarray]],
) -> Plan:
    """`asked` weighs the criteria. `screened` gives the fixed regimes' results on the tuning sample."""
    tree, weights, apart = search.tree, search.scaled(asked), method == "single"
    robust, ends = search.robust(weights)
    solved, shares = robust.pick(None), _rounded(robust.shares)
    found = judge.fresh(judge.planned(shares, tree.nodes_for("robust")))
    table, others = tables.common_schedule(judge, shares, found), {}
    if method != "robust":
        others["robust plan"] = found
        solved, nodes = _adapt(search, method, robust, weights), tree.nodes_for(method)
        shares = _rounded(np.concatenate(solved.shares))
        found = judge.fresh(judge.planned(shares, nodes))
        table = tables.branching_schedule(judge, shares[nodes], found, table)

    regimes = {name: float(judge.objective(each, weights, apart).mean()) for name, each in screened().items()}
    least = judge.outcomes.vector(search.floors) * (1 - FLOOR_TOLERANCE)
    allowed = {
        name: ((judge.means(x).mean(1) >= least) | (least == 0)).all() for name, x in screened().items()
    }
    rival = max(regimes, key=lambda name: (allowed[name], regimes[name]))
    others[rival] = judge.fresh(judge.fixed(rival))
    own = judge.objective(found.results, weights, apart)
    alternatives = pd.DataFrame(
        tables.alternative_row(judge, name, each, judge.objective(each.results, weights, apart), own)
        for name, each in others.items()
    )
    if method != "robust" and alternatives["gain"].iloc[0] < -2 * alternatives["gain_se"].iloc[0]:
        warn(
            f"On fresh members the {method} plan does worse than the robust plan: its branches have fitted "
            "the luck of their own few members. Use the robust plan, or tune on more members."
        )

    chance = tree.probabilities if apart else np.ones(1)
    unit = tables.unit_of(next(iter(asked))) if len(asked) == 1 else "share of the ideal"
    stages = tables.stage_table(judge, found)
    info = {
        "decision_nodes": len(shares),
        "converged": bool(solved.converged.all()),
        "steps_taken": int(solved.steps.max()),
        "tuned": {
            "objective": float(chance @ solved.value),
            "starts": ends.value.tolist(),
            "regimes": regimes,
        },
        "ideals": {name: float(each.value) for name, each in search.ideals.items()},
        "cleared_years": _cleared_years(stages, search),
    }
    return Plan(
        table,
        tables.value_table(judge, found, own, unit),
        tables.scenario_table(judge, found),
        stages,
        tables.floor_table(judge, found, search.floors, chance @ solved.means, chance @ solved.prices),
        alternatives,
        None,
        info,
    )
