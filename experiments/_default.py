"""The steps from real plots to the default model."""

from dataclasses import replace

import numpy as np
from _plots import departures_of_records

import jfm
from jfm.inference.fit import fit_gathered
from jfm.inference.stand_calibration import Shift, fit_totals, on_term, shifted

# What print and judgement say of regrowth before any record is used: a median, and the SD of its logarithm.
REGROWTH = {
    "flush_stems": (10_000, 0.6),
    "flush_pioneers": (4, 0.7),
    "regrowth_years": (7, 0.25),
    "regrowth_shade": (12, 0.3),
    "sprouting_level": (1, 0.2),
}
# One watershed stands for all forests here, so its values are widened by this much on the same scale.
BETWEEN_FORESTS = {"flush_stems": 0.4}


def assumed_regrowth(rng, count=4000):
    draws = {
        name: median * np.exp(sd * rng.standard_normal(count)) for name, (median, sd) in REGROWTH.items()
    }
    return draws | {"sprouting_rules": rng.random(count)}


def fitted(plots, gathered, data, sampler, approximate, progress=False):
    """The tree-level fit. The tagged records say how neighbours vary together, and nothing of mean rates."""
    return fit_gathered(
        plots.inventory,
        gathered,
        None,
        sampler,
        approximate,
        progress,
        elsewhere=lambda point, ranges: departures_of_records(data, gathered.spec, point, ranges),
        regrowth=assumed_regrowth(np.random.default_rng(sampler.seed)),
    )


def with_regrowth(model, data, sampler, approximate):
    """Calibrate the flush and self-thinning on Hubbard Brook's clearcut, through the projection."""
    spec, rng = model.spec, np.random.default_rng(sampler.seed)
    centred = model.posterior.copy(deep=True)
    for name in BETWEEN_FORESTS:
        centred[name][...] = REGROWTH[name][0]
    transfer = {name: Shift(REGROWTH[name][1], {name: np.array(1.0)}) for name in BETWEEN_FORESTS}
    transfer["thinning"] = Shift(0.12, on_term(spec, "mortality", ("thinning",)))
    # The watershed's own growth, mortality and pin cherry are fitted beside them, and then left behind.
    own = {f"own {x}": Shift(sd, on_term(spec, x, ())) for x, sd in (("growth", 0.2), ("mortality", 0.1))}
    own["own pioneers"] = Shift(1.5, {"flush_pioneers": np.array(1.0)})
    record = jfm.read_inventory(data / "records" / "hubbard_w5")
    totals = fit_totals(
        replace(model, posterior=centred),
        record,
        transfer | own,
        sampler,
        start="first",
        coarseness=(0.03, 0.3),
        approximate=approximate,
    )
    posterior = shifted(centred, totals, list(transfer))
    for name, sd in BETWEEN_FORESTS.items():
        posterior[name] *= np.exp(sd * rng.standard_normal(posterior[name].shape) - sd**2 / 2).astype(
            np.float32
        )
    return replace(model, posterior=posterior), totals
