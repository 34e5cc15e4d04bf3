"""Life-table response experiments: which rates made lambda differ (Caswell 2001, chapter 10)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.stages.matrices.matrix import StageMatrix, alike, notes_of
from jfm.stages.matrices.perron import dominant


@dataclass(frozen=True)
class Response:
    """The `difference` in lambda, and each entry's part in it. The parts sum to it approximately."""

    difference: float
    contributions: pd.DataFrame
    notes: tuple[str, ...] = ()


def life_table_response(treatment: StageMatrix, reference: StageMatrix) -> Response:
    """λ(T) - λ(R) ≈ Σ (T - R)[i, j] ∂λ/∂A[i, j], with the sensitivity taken midway between T and R."""
    changed, base = alike([treatment, reference])
    growth = dominant(np.stack([changed, base, (changed + base) / 2]))
    if not growth.simple[2]:
        warn("Midway between the matrices lambda is 0 or repeated, so the contributions are undefined.")
    frame = reference.to_frame()
    parts = pd.DataFrame((changed - base) * growth.sensitivity[2], frame.index, frame.columns)
    return Response(float(growth.root[0] - growth.root[1]), parts, notes_of([treatment, reference]))
