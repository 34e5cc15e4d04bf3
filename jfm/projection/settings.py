"""What a run is to simulate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from jfm import limits
from jfm.errors import InputError
from jfm.forest.carbon import Carbon
from jfm.forest.economics import Economics
from jfm.forest.model import Model
from jfm.io.options import ReadOptions

Choice: TypeAlias = str | float | Path | pd.DataFrame
Choices: TypeAlias = Choice | Sequence[Choice] | Mapping[str, Choice]

AXES = ("climate", "fire", "harvest")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options of `project` that decide what is simulated."""

    model: str | Path | Model = "default"
    climate: Choices = "constant"
    fire: Choices = "none"
    harvest: Choices = "none"
    metrics: str | Sequence[str] | None = None
    years: int = 90
    members: int = 200
    seed: int = 0
    start_year: int = 2010
    economics: Economics = field(default_factory=Economics)
    carbon: Carbon = field(default_factory=Carbon)
    noise: bool = True
    audit: bool = False
    options: ReadOptions | None = None

    def __post_init__(self) -> None:
        for name, least in (("years", 1), ("members", 1), ("seed", 0), ("start_year", 0)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        limits.check_limit("years", self.years, limits.MAX_YEARS)
        limits.check_limit("members", self.members, limits.MAX_FOREST_MEMBERS)
