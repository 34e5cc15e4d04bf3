"""A result as plain tables and facts, which are stored so that its page can be written again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.io.store import read_store, write_store

FORMAT = 1


@dataclass(frozen=True)
class Findings:
    """A result in the form that its page is drawn from.

    `facts` are what the page says in words, and `info` how the result was made, with its warnings.
    """

    kind: str
    tables: dict[str, pd.DataFrame]
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)

    def noting(self, info: Mapping[str, Any]) -> "Findings":
        """With more about its making. Warnings add up."""
        warnings = list(dict.fromkeys([*self.info.get("warnings", ()), *info.get("warnings", ())]))
        return replace(self, info={**self.info, **info, "warnings": warnings})

    def save(self, path: Path) -> None:
        import xarray as xr

        groups = {
            name: xr.Dataset({str(column): ("row", values.to_numpy()) for column, values in table.items()})
            for name, table in self.tables.items()
            if len(table)
        }
        groups["arrays"] = xr.Dataset(
            {name: ([f"{name}_{axis}" for axis in range(x.ndim)], x) for name, x in self.arrays.items()}
        )
        columns = {name: list(table.columns) for name, table in self.tables.items()}
        meta = {"facts": self.facts, "info": self.info, "columns": columns}
        write_store(groups, path, kind=self.kind, version=FORMAT, meta=meta)

    @staticmethod
    def load(path: Path, kind: str) -> "Findings":
        stored = read_store(path, kind=kind, version=FORMAT)
        try:
            tables = {
                name: pd.DataFrame({x: stored.groups[name][x].to_numpy() for x in columns})
                if name in stored.groups
                else pd.DataFrame(columns=columns)
                for name, columns in stored.meta["columns"].items()
            }
            arrays = {str(name): x.to_numpy() for name, x in stored.groups["arrays"].items()}
            return Findings(kind, tables, stored.meta["facts"], arrays, stored.meta["info"])
        except KeyError as error:
            raise InputError(f"{path} is damaged: it lacks {error}. Run its command again.") from None
