"""Tables, inventories and stored results. Units are converted here and nowhere else."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jfm.io.download import download_fia
    from jfm.io.inspection import Inspection, inspect_inventory
    from jfm.io.inventory import Inventory, read_inventory
    from jfm.io.options import ReadOptions
    from jfm.io.pairs import pair_visits
    from jfm.io.species import species_table

__all__ = [
    "Inspection",
    "Inventory",
    "ReadOptions",
    "download_fia",
    "inspect_inventory",
    "pair_visits",
    "read_inventory",
    "species_table",
]

_MODULES = ("options", "species", "inventory", "pairs", "inspection", "download")


def __getattr__(name: str) -> Any:
    """Import on first use, so that writing a file does not load every reader."""
    for module in _MODULES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"jfm.io.{module}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
