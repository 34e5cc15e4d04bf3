"""Stage-structured populations: life cycles, matrix analysis, tagged censuses, Bayesian fits and forecasts.

Names load on first use, so that analysing a matrix does not wait for JAX and NumPyro.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jfm.demography.analysis import Analysis, analyze
    from jfm.demography.census import Census
    from jfm.demography.life_cycle import LifeCycle
    from jfm.demography.matrix import StageMatrix
    from jfm.demography.response import life_table_response
    from jfm.demography.vital_rates import rate_sensitivity
    from jfm.inference.stage_fit import StageFit
    from jfm.projection.stage_environment import stochastic_growth
    from jfm.projection.stage_forecast import Forecast
    from jfm.report.stage_diagram import plot_life_cycle
    from jfm.report.stages import plot_forecast, plot_size_distribution
    from jfm.stages._census import read_census
    from jfm.stages._fitting import fit
    from jfm.stages._forecasting import hindcast, project
    from jfm.stages._matrices import read_matrix
    from jfm.stages._sizes import size_distribution

__all__ = [
    "Analysis",
    "Census",
    "Forecast",
    "LifeCycle",
    "StageFit",
    "StageMatrix",
    "analyze",
    "fit",
    "hindcast",
    "life_table_response",
    "plot_forecast",
    "plot_life_cycle",
    "plot_size_distribution",
    "project",
    "rate_sensitivity",
    "read_census",
    "read_matrix",
    "size_distribution",
    "stochastic_growth",
]

_HOMES = {
    "demography.analysis": ("Analysis", "analyze"),
    "demography.census": ("Census",),
    "demography.life_cycle": ("LifeCycle",),
    "demography.matrix": ("StageMatrix",),
    "demography.response": ("life_table_response",),
    "demography.vital_rates": ("rate_sensitivity",),
    "inference.stage_fit": ("StageFit",),
    "projection.stage_environment": ("stochastic_growth",),
    "projection.stage_forecast": ("Forecast",),
    "report.stage_diagram": ("plot_life_cycle",),
    "report.stages": ("plot_forecast", "plot_size_distribution"),
    "stages._census": ("read_census",),
    "stages._fitting": ("fit",),
    "stages._forecasting": ("hindcast", "project"),
    "stages._matrices": ("read_matrix",),
    "stages._sizes": ("size_distribution",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jfm.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
