"""What a pest is: one that jfm ships, one that a TOML file describes, or a fit of Adams's model to pines."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.arrivals import FOLDER
from jfm.io.store import read_store
from jfm.io.toml import check_keys, read_toml
from jfm.models.pest import Epidemic


class Shipped(NamedTuple):
    """introduced: no stand in the eastern United States had it before this year.

    yearly: whether its `warmth` is taken as a cause, and so holds for a change of climate too.
    """

    genus: str
    hosts: str
    introduced: int
    yearly: bool = True


SHIPPED = {
    "ash-borer": Shipped("Fraxinus", "ash", 1990),
    "hemlock-adelgid": Shipped("Tsuga", "hemlock", 1950),
    "beech-bark": Shipped("Fagus", "beech", 1890, yearly=False),
}
_YEARS = (1800, 2300)
_DRAWS = 200
# The range of each number in a pest's file.
_BOUNDS = dict.fromkeys(Epidemic._fields, (0, 10)) | {"warmth": (-1, 1), "delay": (0, 100)}
_BOUNDS |= dict.fromkeys(("stand_sd", "county_sd", "background_sd"), (0, 2))


@dataclass(frozen=True, eq=False)
class PestModel:
    """asked: as `pest` gives it. hosts: species or genera. draws: a column for each field of `Epidemic`.

    year: that of its arrival, if it was given. rust_model: which of Adams's models gives its pressure.
    """

    asked: str
    name: str
    hosts: tuple[str, ...]
    draws: pd.DataFrame
    year: int | None
    rust_model: int = 1

    @property
    def yearly(self) -> bool:
        return self.name not in SHIPPED or SHIPPED[self.name].yearly


def _drawn(path: Path, key: str, given: Any, rng: np.random.Generator) -> np.ndarray:
    """A pair of numbers is a 90% interval. It is lognormal if both are positive."""
    from scipy.special import ndtri  # most runs need no such file, and are spared the import

    ends, (low, high) = given if isinstance(given, list) else [given], _BOUNDS[key]
    numbers = len(ends) in (1, 2) and all(type(x) in (int, float) and low <= x <= high for x in ends)
    if not numbers or ends[0] > ends[-1]:
        raise InputError(
            f"{path}: {key} is {given!r}. Give a number from {low} to {high}, or [lowest, highest]."
        )
    share = 0.5 + rng.permutation(ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)) / (2 * ndtri(0.95))
    if ends[0] > 0:
        return ends[0] * (ends[-1] / ends[0]) ** share
    return np.clip(ends[0] + (ends[-1] - ends[0]) * share, low, high)


def _described(path: Path) -> tuple[str, tuple[str, ...], pd.DataFrame]:
    given = read_toml(path)
    check_keys(given, ["name", "hosts", *_BOUNDS], path)
    if missing := [key for key in ("hosts", "infection", "death") if key not in given]:
        raise InputError(f"{path} lacks {missing[0]}. A pest needs hosts, infection and death.")
    hosts = given["hosts"] if isinstance(given["hosts"], list) else [given["hosts"]]
    if not hosts or not all(type(host) in (str, int) for host in hosts):
        raise InputError(f'{path}: hosts must name species or genera, as in hosts = ["Sassafras"].')
    rng = np.random.default_rng(0)
    draws = pd.DataFrame({key: _drawn(path, key, given.get(key, 0), rng) for key in _BOUNDS})
    return str(given.get("name", path.stem)), tuple(str(host).strip() for host in hosts), draws


def _rust(path: Path) -> tuple[pd.DataFrame, int]:
    """Healthy pines keep the forest's own mortality, so infected ones die by ρ - μ more."""
    stored = read_store(path / "model.nc" if path.is_dir() else path, kind="rust model", version=2)
    if (form := stored.meta["form"])["covariates"] or form["intercept"]:
        raise InputError(f"{path} has covariates or an intercept, which a forest lacks. Fit it without them.")
    slopes = stored.groups["posterior"]["slope"].to_numpy().reshape(-1, 3)
    healthy, infection, infected = slopes[:: max(len(slopes) // _DRAWS, 1)].clip(0).T
    draws = pd.DataFrame({"infection": infection, "death": (infected - healthy).clip(0)})
    return draws.reindex(columns=list(Epidemic._fields), fill_value=0.0), form["model"]


def _year(name: str, text: str) -> int:
    first = SHIPPED[name].introduced if name in SHIPPED else _YEARS[0]
    if not (text.isdecimal() and first <= int(text) <= _YEARS[1]):
        raise InputError(
            f"{name} cannot arrive in {text!r}. Give a calendar year from {first} to {_YEARS[1]}."
        )
    return int(text)


def load_pest(asked: str) -> PestModel:
    """From NAME or FILE, with or without @YEAR."""
    source, at, year = asked.rpartition("@")
    if not at or Path(asked).exists():
        source, at = asked, ""
    known = re.sub(r"[\s_]+", "-", source.strip().lower())
    arrival, path = _year(known if known in SHIPPED else source, year.strip()) if at else None, Path(source)
    if known in SHIPPED:
        draws = pd.read_csv(FOLDER / f"{known}.csv")
        return PestModel(known + at + year * bool(at), known, (SHIPPED[known].genus,), draws, arrival)
    if not (source and path.exists()) and not path.suffix:
        close = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(known, SHIPPED, 1, 0.5))
        raise InputError(f"Unknown pest {source!r}.{close} Give {', '.join(SHIPPED)}, a file, auto or none.")
    if path.suffix == ".nc" or path.is_dir():
        draws, number = _rust(path)
        return PestModel(asked, "rust", ("Pinus",), draws, arrival, number)
    name, hosts, draws = _described(path)
    name = re.sub(r"\W+", "-", name.strip())
    if not name[:1].isalpha() or name in SHIPPED:
        raise InputError(f'{path}: a pest cannot be named {name!r}. Give it another, as in name = "wilt".')
    return PestModel(asked, name, hosts, draws, arrival)
