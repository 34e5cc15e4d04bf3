"""Calibrate a model to repeated cruises without tags, which show stand tables but no tree's fate."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jfm.forest.coverage import covered
from jfm.forest.model import Model
from jfm.forest.spec import Spec
from jfm.inference.fit_summary import COLUMNS, warn_of_disagreement
from jfm.inference.predictive_checks import CHANGE, folds_of, judged, scores_of
from jfm.inference.prior_draws import as_chains, flat_draws
from jfm.inference.prior_fallback import failed_measures
from jfm.inference.sampling.nuts import Sampler
from jfm.inference.stand_calibration import SIZES, Shift, Totals, fit_totals, on_term, shifted
from jfm.io.inventory.read import Inventory

# A rate counts as shown when the tables halve its prior variance, and two as confused if so correlated.
_SHOWN, _CONFUSED = 0.5, 0.6


def _shifts(spec: Spec) -> dict[str, Shift]:
    def new_trees(guilds: Any) -> dict[str, np.ndarray]:
        counts = on_term(spec, "saplings", (), guilds) | on_term(spec, "ingrowth", (), guilds)
        # A step of the Tobit score changes the rate by about twice as much.
        return on_term(spec, "recruitment", (), guilds) | {name: 2 * x for name, x in counts.items()}

    shifts = {
        "growth": Shift(0.3, on_term(spec, "growth", ())),
        "mortality": Shift(0.2, on_term(spec, "mortality", ())),
        "recruitment": Shift(0.3, new_trees(True)),
        "growth by size": Shift(0.08, on_term(spec, "growth", ("log_dbh",))),
        "mortality by size": Shift(0.06, on_term(spec, "mortality", ("log_dbh",))),
    }
    for at, group in enumerate(spec.groups):
        own = np.array(spec.guild_groups) == at
        shifts[f"growth of {group}"] = Shift(0.15, on_term(spec, "growth", (), own))
        shifts[f"mortality of {group}"] = Shift(0.1, on_term(spec, "mortality", (), own))
    return {f"{name} shift": each for name, each in shifts.items() if each.by}


def _told_apart(totals: Totals) -> list[str]:
    names = [name.removesuffix(" shift") for name in totals.shifts if " of " not in name]
    draws = totals.posterior.draws["shifts"].reshape(-1, len(totals.shifts))[:, : len(names)]
    left = draws.var(0) / np.array([each.sd for each in totals.shifts.values()])[: len(names)] ** 2
    lines = [
        f"{words}: {', '.join(np.array(names)[chosen])}."
        for words, chosen in (
            ("The stand tables show", left < _SHOWN),
            ("Mostly the prior's still", left >= _SHOWN),
        )
        if chosen.any()
    ]
    together = np.corrcoef(draws.T)
    return lines + [
        f"They cannot tell {names[i]} from {names[j]} (correlation {together[i, j]:+.2f}): "
        "trust the net change, not either rate."
        for i, j in np.argwhere(np.triu(np.abs(together) > _CONFUSED, 1))
    ]


def _agreement(spec: Spec, totals: Totals) -> pd.DataFrame:
    names, rows = ["all", *SIZES, *spec.groups], totals.cases.rows
    parts = np.eye(totals.start.shape[1])[:-1]
    seen, due = (
        (x - totals.start).sum(0) @ parts.T / rows["years"].sum() for x in (totals.observed, totals.fitted)
    )
    variance = np.einsum("l,pa,lab,pb->p", np.bincount(totals.lane) ** 2, parts, totals.errors, parts)
    table = pd.DataFrame(
        {"of": names, "observed": seen, "predicted": due, "se": np.sqrt(variance) / rows["years"].sum()}
    )
    table = table.assign(measure=CHANGE[0], unit=CHANGE[1])[
        (totals.observed + totals.start).sum(0) @ parts.T > 0
    ]
    return judged(table, (totals.start @ parts[0]).mean())[COLUMNS]


def _left_out(totals: Totals) -> dict[str, Any] | None:
    """By the projection's slopes at the prior, since a run of NUTS for each fold would take too long."""
    plots, residuals = totals.cases.rows["plot"], totals.observed - totals.predicted
    if (fold := folds_of(plots)) is None:
        return None
    before = -residuals[:, 0]
    after, precision = before.copy(), np.diag([each.sd**-2 for each in totals.shifts.values()])
    for held in (fold == each for each in range(fold.max() + 1)):
        lanes = np.unique(totals.lane[~held])
        means = np.array([residuals[~held & (totals.lane == at)].mean(0) for at in lanes])
        weighted = np.linalg.solve(totals.errors[lanes], totals.slopes[lanes])
        information = np.einsum("lts,ltr->sr", weighted, totals.slopes[lanes])
        shift = np.linalg.solve(information + precision, np.einsum("lts,lt->s", weighted, means))
        after[held] += (totals.slopes[:, 0] @ shift)[totals.lane[held]]
    return scores_of(np.stack([before, after]), plots, fold)


def _held_to_prior(spec: Spec, totals: Totals) -> Totals | None:
    """`totals` without any shift, if the prior matches the tables. They cannot clear one rate alone."""
    draws = {name: 0 * x for name, x in totals.posterior.draws.items()}
    unmoved = replace(totals, fitted=totals.predicted, posterior=replace(totals.posterior, draws=draws))
    return None if failed_measures(_agreement(spec, unmoved)) else unmoved


def fit_untagged(
    inventory: Inventory, earlier: Model, sampler: Sampler, approximate: bool, progress: bool
) -> Model:
    spec, diagnostics = earlier.spec, None
    totals = fit_totals(
        earlier, inventory, _shifts(spec), sampler, approximate=approximate, progress=progress
    )
    if not approximate:
        totals.posterior.diagnostics.warn_if_bad()
        diagnostics = asdict(totals.posterior.diagnostics) | {
            "converged": totals.posterior.diagnostics.converged
        }
    scores, told_apart = _left_out(totals), _told_apart(totals)
    if scores and scores["calibrated_error"] >= scores["prior_error"]:
        unmoved = _held_to_prior(spec, totals)
        scores["held"] = ["growth", "mortality", "recruitment"] if unmoved else []
        totals, told_apart = (unmoved, []) if unmoved else (totals, told_apart)
    warn_of_disagreement(table := _agreement(spec, totals))
    draws = as_chains({str(name): flat_draws(earlier, str(name)) for name in earlier.posterior}, sampler)
    posterior = xr.Dataset(
        {name: (earlier.posterior[name].dims, x.astype(np.float32)) for name, x in draws.items()},
        dict(earlier.posterior.coords)
        | {"chain": np.arange(sampler.chains), "draw": np.arange(sampler.draws)},
    )
    rows, values = totals.cases.rows, totals.posterior.draws["shifts"]
    info = {
        "data": f"{rows['plot'].nunique():,} plots, {len(rows):,} intervals without tags",
        "plots": rows["plot"].nunique(),
        "intervals": len(rows),
        "trees": {"tallied": len(totals.cases.last.dbh)},
        "prior": earlier.info["data"],
        "borrowed": [],
        "likelihood": "stand tables",
        "method": f"Shifts of the prior's rates by {'a Laplace approximation' if approximate else 'NUTS'}",
        "sampler": asdict(sampler) | {"method": "normal approximation" if approximate else "NUTS"},
        "diagnostics": diagnostics,
        "agreement": table.to_dict("records"),
        "left_out": scores,
        "told_apart": told_apart,
        "shifts": {
            x: {"mean": values[..., at].mean(), "sd": values[..., at].std()}
            for at, x in enumerate(totals.shifts)
        },
        "covered": covered(inventory.plots, inventory.trees["species"], earlier),
    }
    stats = xr.Dataset({"diverging": (("chain", "draw"), totals.posterior.diverging)})
    return replace(
        earlier,
        posterior=shifted(posterior, totals, list(totals.shifts)),
        info=info,
        sample_stats=stats,
        log_likelihood=None,
    )
