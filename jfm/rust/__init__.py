"""Adams's survival model for stands with fusiform rust (Lee and Hong 2000): fit, evaluate and forecast.

The pure JAX equations are in `jfm.models.rust`.
"""

from jfm.inference.rust import fit
from jfm.inference.rust_evaluation import evaluate
from jfm.projection.rust import Forecast, forecast
from jfm.projection.rust_gradients import Planting, sensitivity, trees_to_plant
from jfm.projection.rust_model import RustModel, load, published
from jfm.projection.rust_stand import Change, Stand
from jfm.report.rust import plot_forecast
from jfm.rust.example import simulated_plots

__all__ = [
    "Change",
    "Forecast",
    "Planting",
    "RustModel",
    "Stand",
    "evaluate",
    "fit",
    "forecast",
    "load",
    "plot_forecast",
    "published",
    "sensitivity",
    "simulated_plots",
    "trees_to_plant",
]
