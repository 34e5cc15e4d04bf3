"""Keep the prior's rates where calibration would only add noise.

A widened prior lets each rate follow the plots. If the prior suits them already, the rates follow their
chance, and predict worse than before. Even without the widening they do, if the prior has seen these plots.
"""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from jfm.inference.estimation import Estimate, Estimates
from jfm.inference.gmm import LaplaceApproximation
from jfm.inference.predictive_checks import CHANGE, MEASURES, agreement, within_chance
from jfm.inference.priors import earlier_prior

# Of the usual widening. A little is kept, since the draws alone may not span every direction.
_WIDENING = 0.05


def _unmoved(estimate: Estimate, fitted: Estimates) -> Estimate:
    """The plots then inform the equation's variation alone."""
    assert fitted.earlier is not None
    prior = earlier_prior(estimate.index, fitted.earlier, _WIDENING)
    return replace(
        estimate, prior=prior, likelihood=LaplaceApproximation(*(0 * x for x in estimate.likelihood))
    )


def failed_measures(table: pd.DataFrame) -> set[str]:
    """The measures of an agreement table that disagree in any part, or overall by more than chance."""
    return set(table.loc[~table["agrees"].where(table["of"] != "all", within_chance(table)), "measure"])


def hold_to_prior(fitted: Estimates, never: Collection[str] = ()) -> list[str]:
    """Give each equation the prior's coefficients if those match its data, and name the equations."""
    assert fitted.earlier is not None
    before = fitted.earlier.spec
    unmoved = {
        name: _unmoved(each, fitted)
        for name, each in fitted.found.items()
        if name in MEASURES and name not in never and getattr(fitted.spec, name) == getattr(before, name)
    }
    failed = failed_measures(agreement(replace(fitted, found=fitted.found | unmoved)))
    held = [name for name in unmoved if not failed & {MEASURES[name][0], CHANGE[0]}]
    fitted.found.update({name: unmoved[name] for name in held})
    return held
