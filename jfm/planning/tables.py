"""The tables of a `Plan`, from its appraisals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import warn
from jfm.planning.appraisal import YIELDS, Appraisal, Appraiser, mean_and_error
from jfm.planning.goals import METRIC_OF
from jfm.projection.metrics import describe


def unit_of(name: str) -> str:
    return describe(METRIC_OF[name]).unit


def _criteria(judge: Appraiser, by_member: Float[np.ndarray, "outcome ... member"]) -> dict[str, np.ndarray]:
    found = {}
    for name, values in zip(judge.outcomes.columns, by_member, strict=True):
        if name != "basal_area":
            found[str(name)], found[f"{name}_se"] = mean_and_error(values)
    return found


def _cuts(judge: Appraiser, shares: np.ndarray, yields: np.ndarray) -> pd.DataFrame:
    rows = pd.DataFrame({"year": judge.tree.stages}).merge(judge.sample.classes.labels, how="cross")
    amounts = {name: values.ravel().round(3) for name, values in zip(YIELDS, yields, strict=True)}
    return rows.assign(share=shares.ravel(), **amounts)


def _expected_yields(judge: Appraiser, found: Appraisal) -> Float[np.ndarray, "measure stage kind"]:
    return np.tensordot(judge.tree.probabilities, found.yields, 1)


def common_schedule(
    judge: Appraiser, shares: Float[np.ndarray, "stage kind"], found: Appraisal
) -> pd.DataFrame:
    return _cuts(judge, shares, _expected_yields(judge, found))


def branching_schedule(
    judge: Appraiser, shares: Float[np.ndarray, "scenario stage kind"], found: Appraisal, common: pd.DataFrame
) -> pd.DataFrame:
    parts = [_cuts(judge, *each) for each in zip(shares, found.yields, strict=True)]
    labels = [
        *judge.tree.scenarios[["climate", "fire"]].itertuples(index=False, name=None),
        ("other", "other"),
    ]
    joined = pd.concat([*parts, common], keys=labels, names=["climate", "fire"])
    return joined.reset_index(["climate", "fire"]).reset_index(drop=True)


def value_table(judge: Appraiser, found: Appraisal, objective: np.ndarray, unit: str) -> pd.DataFrame:
    means = zip(judge.outcomes.columns, judge.means(found.results), strict=True)
    rows = [(str(name), *mean_and_error(x), unit_of(name)) for name, x in means if name != "basal_area"]
    first = ("objective", *mean_and_error(objective), unit)
    return pd.DataFrame([first, *rows], columns=["criterion", "mean", "se", "unit"])


def scenario_table(judge: Appraiser, found: Appraisal) -> pd.DataFrame:
    by_member = np.einsum("p,spmo->osm", judge.experiment.areas, found.results)
    return judge.tree.scenarios.assign(**_criteria(judge, by_member))


def stage_table(judge: Appraiser, found: Appraisal) -> pd.DataFrame:
    left, error = mean_and_error(judge.means(found.results)[judge.outcomes.columns == "basal_area"])
    taken = dict(zip(YIELDS, _expected_yields(judge, found).sum(-1), strict=True))
    return pd.DataFrame({"year": judge.tree.stages, **taken, "left_m2_ha": left, "left_se": error})


def floor_table(
    judge: Appraiser, found: Appraisal, floors: Mapping[str, float], tuned: np.ndarray, prices: np.ndarray
) -> pd.DataFrame:
    """`tuned` and `prices` are by outcome of the tuning sample. Basal area is given at its lowest stage."""
    rows, means = [], judge.means(found.results)
    for name, floor in floors.items():
        own = judge.sample.outcomes.columns == name
        mean, error = min(zip(*mean_and_error(means[judge.outcomes.columns == name]), strict=True))
        rows.append((name, floor, tuned[own].min(), mean, error, prices[own].sum(), unit_of(name)))
        if mean + 3 * error < floor * 0.998:
            warn(
                f"On fresh members {name} is {mean:.4g} ± {error:.2g}, under its floor of {floor:g}. "
                "Tune on more members, or raise the floor."
            )
    numbers = ["floor", "tuned", "mean", "se", "shadow_price"]
    return pd.DataFrame(rows, columns=["criterion", *numbers, "unit"]).astype(dict.fromkeys(numbers, float))


def alternative_row(
    judge: Appraiser, name: str, found: Appraisal, objective: np.ndarray, own: np.ndarray
) -> dict[str, object]:
    """`objective` and `own` are by member, of the alternative and of the plan, so the gain is paired."""
    numbers = (*mean_and_error(objective), *mean_and_error(own - objective))
    head = dict(zip(("objective", "se", "gain", "gain_se"), numbers, strict=True))
    return {"harvest": name, **head, **_criteria(judge, judge.means(found.results))}
