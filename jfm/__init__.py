"""Differentiable forest models in JAX.

Names load on first use, so importing jfm is instant and starts no JAX backend.
"""

import importlib
from typing import Any

from jfm._version import __version__

_HOMES = {
    "Carbon": "jfm.forest.carbon",
    "Economics": "jfm.forest.economics",
    "Forecast": "jfm.projection.forecast",
    "InputError": "jfm.errors",
    "Inventory": "jfm.io.inventory",
    "JfmWarning": "jfm.errors",
    "Model": "jfm.forest.model",
    "Plan": "jfm.planning.plan",
    "ReadOptions": "jfm.io.options",
    "Spec": "jfm.forest.spec",
    "Validation": "jfm.inference.validation",
    "check": "jfm.inference.check",
    "compare": "jfm.projection.uncertainty",
    "examples": "jfm.forest.examples",
    "fit": "jfm.inference.fit",
    "fuzzy_overlap": "jfm.projection.uncertainty",
    "fuzzy_sets": "jfm.projection.uncertainty",
    "inspect_inventory": "jfm.io.inspection",
    "load_forecast": "jfm.projection.forecast",
    "load_model": "jfm.forest.published",
    "load_plan": "jfm.planning.plan",
    "load_spec": "jfm.forest.spec",
    "load_validation": "jfm.inference.validation",
    "optimize": "jfm.planning.optimize",
    "project": "jfm.projection.project",
    "read_inventory": "jfm.io.inventory",
    "sensitivity": "jfm.projection.sensitivity",
    "simulate_plots": "jfm.inference.simulation",
    "split_variance": "jfm.projection.variance",
    "validate": "jfm.inference.validation",
    "write_report": "jfm.report.page",
}
_MODULES = {"figures": "jfm.figures", "rust": "jfm.rust", "stages": "jfm.stages"}

__all__ = ["__version__", *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(_MODULES[name])
    if name not in _HOMES:
        raise AttributeError(f"module 'jfm' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
