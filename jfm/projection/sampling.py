"""The error of an inventory that is a sample: other plots or points would give other means."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jfm.errors import InputError
from jfm.forest.points import standard_error, strata_of
from jfm.io import spill
from jfm.projection.engine.batches import take
from jfm.projection.engine.ensemble import Ensemble, run
from jfm.projection.experiment import Experiment

Errors = Float[np.ndarray, "metric scenario year"]

# The jackknife's points in one run, and the most members that smooth each.
_POINTS_AT_ONCE, _MOST_MEMBERS = 2000, 8


def strata_of_run(experiment: Experiment) -> np.ndarray:
    return np.full(len(experiment.plots), "") if experiment.places is None else strata_of(experiment.places)


def is_sampled(experiment: Experiment) -> bool:
    """Whether the sampling error belongs in the intervals. Points, strata and stands with areas say so."""
    if experiment.points is not None:
        return experiment.settings.sampled is not False
    if (asked := experiment.settings.sampled) and len(experiment.plots) < 2:
        raise InputError("A sampling error needs two plots or more. Drop --sampled (sampled=True).")
    if asked is None and (places := experiment.places) is not None:
        asked = (places["stratum"] != "").any() or bool(
            experiment.area_ha and (strata_of_run(experiment) != "").any()
        )
    return len(experiment.plots) > 1 and bool(asked)


def _jackknife(
    experiment: Experiment,
) -> Iterator[tuple[slice, Float[np.ndarray, "metric scenario year stand"]]]:
    """Each stand's error, from runs with the same random draws that leave out one point at a time."""
    points = experiment.points
    assert points is not None
    counts = np.bincount(points.plot)
    members = int(np.clip(experiment.settings.members / counts.mean() / 2, 1, _MOST_MEMBERS))
    step, settings = max(_POINTS_AT_ONCE // counts.max(), 1), replace(experiment.settings, members=members)
    for first in range(0, len(counts), step):
        own = np.flatnonzero((points.plot >= first) & (points.plot < first + step))
        plot, stands = points.plot[own], take(experiment.stands, points.plot[own])
        # A stand of one point has nothing to leave out.
        rest = (stands.trees - points.tables(own) * (counts[plot] > 1)).clip(0) * counts[plot]
        stands = replace(stands, trees=(rest / np.maximum(counts[plot] - 1, 1)).astype(np.float32))
        others = {"plots": list(map(str, own)), "areas": np.ones(len(own)), "mix": None}
        if experiment.footprints is not None:
            others["footprints"] = replace(
                experiment.footprints, polygons=experiment.footprints.polygons[plot], _drawn={}
            )
        found = run(replace(experiment, settings=settings, stands=stands, **others), keep_state=False).stands  # type: ignore[arg-type]
        assert found is not None
        sizes, starts = counts[first : first + step], np.flatnonzero(np.diff(plot, prepend=-1))
        means = np.add.reduceat(found[..., 0].astype(float), starts, -1) / sizes
        squares = np.add.reduceat((found[..., 0] - means[..., plot - first]) ** 2, starts, -1)
        yield slice(first, first + step), np.sqrt(squares * (sizes - 1) / sizes)


def _widen(summary: Float[np.ndarray, "... 5"], error: np.ndarray) -> None:
    from scipy.special import ndtri

    median, signed = summary[..., 3], summary[..., 2] < 0
    for column, side in ((2, -1), (4, 1)):
        summary[..., column] = median + side * np.hypot(summary[..., column] - median, ndtri(0.95) * error)
    summary[..., 2] = np.where(signed, summary[..., 2], summary[..., 2].clip(0))
    summary[..., 1] = np.hypot(summary[..., 1], error)


def with_sampling_error(experiment: Experiment, ensemble: Ensemble, sampled: bool) -> Errors | None:
    """The error of the mean of the stands, if it can be told. If `sampled`, it goes into `ensemble`."""
    if ensemble.stands is None or (len(experiment.plots) < 2 and experiment.points is None):
        return None
    errors = np.zeros(ensemble.stands.shape[:3])
    if experiment.points is None:
        for at in np.ndindex(errors.shape[:2]):
            errors[at] = standard_error(
                ensemble.stands[at][..., 0], experiment.areas, strata_of_run(experiment)
            )
            spill.release()
    else:
        for stands, own in _jackknife(experiment):
            errors = np.hypot(errors, np.sqrt(own**2 @ experiment.areas[stands] ** 2))
            if sampled:
                _widen(ensemble.stands[:, :, :, stands], own)
    if sampled:
        from scipy.special import ndtri

        _widen(ensemble.summary, errors)
        # A member is off the same way in every scenario.
        count, rng = ensemble.members.shape[-1], np.random.default_rng([experiment.settings.seed, 2])
        scores = rng.permutation(ndtri((np.arange(count) + 0.5) / count))
        ensemble.members += (errors[..., ensemble.kept_years, None] * scores).astype(np.float32)
    return errors
