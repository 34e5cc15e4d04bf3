"""The error of an inventory whose plots are a sample: other plots of the forest would give another mean."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError
from jfm.io import spill
from jfm.projection.engine.ensemble import Ensemble
from jfm.projection.experiment import Experiment


def standard_error(
    values: Float[np.ndarray, "*rest plot"], weights: Float[np.ndarray, " plot"], strata: np.ndarray
) -> Float[np.ndarray, "*rest"]:
    """Of the weighted mean of a stratified sample (Cochran 1977, 5.4 and 5A.12). Weights add to one.

    Strata with one plot are taken together. A last lone plot is set against the whole mean.
    """
    codes = pd.factorize(strata)[0]
    codes = np.where(np.bincount(codes)[codes] > 1, codes, -1)
    variance = np.zeros(values.shape[:-1])
    for stratum in np.unique(codes):
        own = codes == stratum
        among = own if own.sum() > 1 else slice(None)
        mean = values[..., among] @ weights[among] / max(weights[among].sum(), 1e-300)
        spread = (values[..., own] - mean[..., None]) ** 2 @ weights[own] ** 2
        variance += spread * own.sum() / max(own.sum() - 1, 1)
    return np.sqrt(variance)


def strata_of(experiment: Experiment) -> np.ndarray:
    places = experiment.places
    return np.full(len(experiment.plots), "") if places is None else places["stratum"].to_numpy(object)


def is_sampled(experiment: Experiment) -> bool:
    """Whether the sampling error belongs in the intervals. Plots that name their strata say that it does."""
    if (asked := experiment.settings.sampled) and len(experiment.plots) < 2:
        raise InputError("A sampling error needs two plots or more. Drop --sampled (sampled=True).")
    return len(experiment.plots) > 1 and bool((strata_of(experiment) != "").any() if asked is None else asked)


def sampling_error(
    experiment: Experiment, ensemble: Ensemble
) -> Float[np.ndarray, "metric scenario year"] | None:
    if ensemble.stands is None or len(experiment.plots) < 2:
        return None
    strata, errors = strata_of(experiment), np.zeros(ensemble.stands.shape[:3])
    for at in np.ndindex(errors.shape[:2]):
        errors[at] = standard_error(ensemble.stands[at][..., 0], experiment.areas, strata)
        spill.release()
    return errors


def widen(ensemble: Ensemble, error: Float[np.ndarray, "metric scenario year"], seed: int) -> None:
    """Add the sampling error to the mean of the stands. A member is off the same way in every scenario."""
    from scipy.special import ndtri

    sd, median = ensemble.summary[..., 1], ensemble.summary[..., 3]
    for column, side in ((2, -1), (4, 1)):
        reach = np.hypot(ensemble.summary[..., column] - median, ndtri(0.95) * error)
        ensemble.summary[..., column] = median + side * reach
    ensemble.summary[..., 1] = np.hypot(sd, error)
    count = ensemble.members.shape[-1]
    scores = np.random.default_rng([seed, 2]).permutation(ndtri((np.arange(count) + 0.5) / count))
    ensemble.members += (error[..., ensemble.kept_years, None] * scores).astype(np.float32)
