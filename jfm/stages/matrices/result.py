"""The analysis of a matrix, or of its draws, as numbers and tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.stages.matrices.matrix import Matrices, StageMatrix
from jfm.stages.summary import describe

Number = Float[np.ndarray, "*draw"]
ByStage = Float[np.ndarray, "*draw stage"]
Bounds = Float[np.ndarray, "*draw 2"]


def _unknown() -> np.ndarray:
    return np.array(np.nan)


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis:
    """With draws, each value has them as its first axis. A value that is NaN or infinite has its reason
    in `undefined`. In a matrix, [i, j] is from stage j to stage i. Formulas are in docs/stages.md.
    """

    stages: tuple[str, ...]
    step_years: float
    lambda_: Number
    annual_lambda: Number
    lambda_se: Number
    lambda_interval: Bounds
    damping_ratio: Number
    stable_stage: ByStage
    reproductive_value: ByStage
    reproductive_value_scaled: ByStage
    sensitivity: Matrices
    elasticity: Matrices
    net_reproductive_rate: Number
    generation_time_years: Number
    life_expectancy_years: ByStage
    fundamental_matrix: Matrices
    reach_probability: Matrices
    reactivity: Number
    reactivity_bounds: Bounds
    inertia: Number
    inertia_bounds: Bounds
    keyfitz_delta: Number
    maturity_probability: Number = field(default_factory=_unknown)
    age_at_maturity_years: Number = field(default_factory=_unknown)
    longevity_years: Number = field(default_factory=_unknown)
    damping_time_years: Number = field(default_factory=_unknown)
    time_to_stable_years: Number = field(default_factory=_unknown)
    undefined: dict[str, str]
    notes: tuple[str, ...]
    matrix: StageMatrix | None = None
    born_in: str | None = None

    def _values(self) -> dict[str, np.ndarray]:
        names = [each.name for each in fields(self)][2:-4]
        return {name.rstrip("_"): np.asarray(getattr(self, name)) for name in names}

    def to_dict(self) -> dict[str, Any]:
        """Numbers and lists, with None where undefined. Draws give their mean, and 95% `intervals`."""

        def plain(value: np.ndarray) -> Any:
            finite = np.isfinite(value)
            return np.where(finite, value.astype(object), np.array(None)).tolist() if finite.any() else None

        result: dict[str, Any] = {"stages": list(self.stages), "step_years": self.step_years}
        if np.ndim(self.lambda_):
            described = {name: describe(value) for name, value in self._values().items()}
            result |= {name: plain(each["mean"]) for name, each in described.items()}
            result["intervals"] = {
                name: {key: plain(each[key]) for key in ("sd", "q025", "q975")}
                for name, each in described.items()
            }
        else:
            result |= {name: plain(value) for name, value in self._values().items()}
        return result | {"undefined": self.undefined, "notes": list(self.notes)}

    def summary(self) -> pd.DataFrame:
        """A row for each defined number and each value by stage. Draws give a mean and a 95% interval."""
        draws, parts = np.ndim(self.lambda_), []
        for name, value in self._values().items():
            if value.ndim - draws < 2 and np.isfinite(value).any():
                ends = name.endswith(("_bounds", "_interval"))
                labels = [""] if value.ndim == draws else ["lower", "upper"] if ends else self.stages
                columns = describe(value) if draws else {"value": value}
                parts.append(pd.DataFrame({"quantity": name, "of": labels} | columns))
        return pd.concat(parts, ignore_index=True)

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(index=False), *self.notes])


def largest_entries(
    stages: Sequence[str], matrix: np.ndarray, name: str, most: int | None = 10
) -> pd.DataFrame:
    """The entries that are not 0, the largest in size first."""
    target, source = np.nonzero(np.nan_to_num(matrix))
    order = np.argsort(-abs(matrix[target, source]), kind="stable")[:most]
    target, source, names = target[order], source[order], np.array(stages)
    return pd.DataFrame({"from": names[source], "to": names[target], name: matrix[target, source]})
