"""The settings of the carbon accounts, and the tables they turn into."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError
from jfm.forest.allometry import NAMES, Allometry
from jfm.forest.spec import Spec
from jfm.forest.tables import JENKINS_GROUPS, LITTER_CHEMISTRY, LITTER_DIAMETERS, TURNOVER
from jfm.forest.timber.equations import shipped, traits
from jfm.forest.yasso import PARAMETER_SETS
from jfm.models.forest import biomass
from jfm.models.forest.carbon import PARTS, CarbonCycle
from jfm.models.forest.soil import Decay, Yasso
from jfm.models.forest.volume import MERCHANTABLE_CM


@dataclass(frozen=True, kw_only=True)
class Carbon:
    """How carbon is followed. The last four defaults are assumptions, not measurements.

    soil_stock: dead organic matter plus soil at the start, t C/ha: one value, or one for each plot id.
        Without it, they start at the steady state of the stand's litter fall.
    biomass: "jenkins", the national equations of the United States, or "fia", on the scale of FIA's own
        tables. Elsewhere "chave" or "chave:E" (tropics), "forrester" (Europe), or a file of equations.
    yasso: the parameter set, "gui2011", "rounded2011", "rantakari2012" or "global_nov2011".
    amplitude: half the gap between the warmest and the coldest month's mean, °C.
    product_share, product_half_life: the share of harvested stems that lasts as products, and for how long.
    crown_burnt, litter_burnt: the share of foliage and branches that a fire turns to gas, on the trees it
        kills and on the ground.
    """

    soil_stock: float | Mapping[str, float] | None = None
    biomass: str | Path = "jenkins"
    yasso: str = "gui2011"
    amplitude: float = 12.5
    product_share: float = 0.5
    product_half_life: float = 30.0
    crown_burnt: float = 0.5
    litter_burnt: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "biomass", str(self.biomass))
        if not NAMES.fullmatch(str(self.biomass)) and not Path(self.biomass).suffix[1:2].isalpha():
            raise InputError(
                f"biomass must be jenkins or fia, chave, chave:E, forrester or a file, not {self.biomass!r}."
            )
        if self.yasso not in PARAMETER_SETS:
            raise InputError(f"yasso must be one of {', '.join(PARAMETER_SETS)}, not {self.yasso!r}.")
        for name in ("product_share", "crown_burnt", "litter_burnt"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a share from 0 to 1, not {getattr(self, name)}.")
        if not 0 < self.product_half_life < math.inf:
            raise InputError(f"product_half_life must be over 0 years, not {self.product_half_life}.")
        if not 0 <= self.amplitude <= 40:
            raise InputError(f"amplitude must be from 0 to 40 °C, not {self.amplitude}.")
        stocks = self.soil_stock.values() if isinstance(self.soil_stock, Mapping) else [self.soil_stock]
        if wrong := [stock for stock in stocks if stock is not None and not 0 < stock <= 5000]:
            raise InputError(f"soil_stock must be over 0 and at most 5,000 t C/ha, not {wrong[0]}.")


def decay(yasso: Yasso, litter: list[tuple[str, float]]) -> Decay:
    """The yearly step for each part and diameter of litter. Every published set has real eigenvalues."""
    with jax.enable_x64(True):
        matrices = [np.asarray(yasso.matrix(diameter)) for _, diameter in litter]
    # From 2.5 on, NumPy gives even real eigenvalues as complex numbers.
    rates, modes = map(np.real_if_close, np.linalg.eig(matrices))
    inverse = np.linalg.inv(modes)
    chemistry = np.einsum("lij,lj->li", inverse, [LITTER_CHEMISTRY[part] for part, _ in litter])
    return Decay(rates, modes, inverse, chemistry)


@functools.cache
def _masses(diameters: tuple[float, ...]) -> dict[int, dict[str, Any]]:
    """The kg in each part of a tree, by Jenkins's group."""
    dbh: Any = np.array(diameters)
    return {group: biomass.parts(dbh, group) for group in range(1, 11)}


def _woody(parts: dict[str, np.ndarray]) -> np.ndarray:
    return parts["wood"] + parts["bark"] + parts["branches"]


def _guild_masses(spec: Spec, scale: Allometry) -> dict[str, Float[np.ndarray, "row guild"]]:
    masses, likes, dbh = (
        _masses(spec.grid.diameters),
        spec.guild_likes,
        np.array(spec.grid.diameters)[:, None],
    )
    parts = {
        part: np.stack([np.mean([masses[x][part] for x in JENKINS_GROUPS[like]], 0) for like in likes], 1)
        for part in TURNOVER
    }
    if scale.name == "jenkins":
        return parts
    # As FIA does, all parts of a tree are scaled together.
    if scale.kilograms is None:
        own, usual = shipped().usual_biomass(dbh, np.array(likes)[None] == "GS"), _woody(parts)
    else:
        usual = _woody(parts) + parts["foliage"]
        kinds = traits(np.array(spec.first_members, object)[spec.parents], likes)
        own = scale.kilograms(dbh, kinds.assign(guild=range(len(likes))))
    return {
        part: kilograms * np.where(np.isnan(own), usual, own) / usual for part, kilograms in parts.items()
    }


def woody_biomass(spec: Spec, scale: Allometry) -> Float[np.ndarray, "row guild"]:
    """Dry kg above ground in one tree, without foliage."""
    return _woody(_guild_masses(spec, scale))


def species_ratios(spec: Spec, scale: Allometry, kinds: pd.DataFrame) -> Float[np.ndarray, "row kind"]:
    """The biomass of species by their own equations, over their guild's. NaN is where there is none."""
    parts = {part: x[:, kinds["guild"]] for part, x in _guild_masses(spec, scale).items()}
    if scale.kilograms is not None:
        own = scale.kilograms(np.array(spec.grid.diameters)[:, None], kinds)
        return own / (_woody(parts) + parts["foliage"])
    # Jenkins's group 0 stands for the guild's own mean.
    masses, groups = _masses(spec.grid.diameters), kinds["jenkins"].to_numpy()
    return np.where(groups > 0, np.stack([_woody(masses[x or 1]) for x in groups], 1) / _woody(parts), 1.0)


def carbon_cycle(spec: Spec, settings: Carbon, scale: Allometry) -> CarbonCycle:
    tonnes = {part: x * biomass.CARBON_SHARE / 1000 for part, x in _guild_masses(spec, scale).items()}
    tonnes["stems"] = tonnes["wood"] + tonnes["bark"]
    # Wood is not shed, so a stem's turnover is its bark's. The order of the kinds is that of stored states.
    tables: dict[tuple[str, float], np.ndarray] = {}
    for group, like in enumerate(spec.guild_likes):
        fine, coarse = LITTER_DIAMETERS[like]
        for part, shed in TURNOVER.items():
            stem = part in ("wood", "bark")
            litter = ("stems", coarse) if stem else (part, 0.0 if part in ("foliage", "fine_roots") else fine)
            table = tables.setdefault(litter, np.zeros((2, len(spec.guilds))))
            table[:, group] = 1, table[1, group] + shed[like == "GS"]
    feeds, turnover = np.stack(list(tables.values()), axis=1)
    yasso = PARAMETER_SETS[settings.yasso]
    names = ("amplitude", "crown_burnt", "litter_burnt", "product_share", "product_half_life")
    return CarbonCycle(
        tuple(part for part, _ in tables),
        yasso,
        decay(yasso, list(tables)),
        feeds,
        np.stack([tonnes[part] for part in PARTS]),
        tonnes["bark"],
        turnover,
        tonnes["stems"] * (np.array(spec.grid.diameters) >= MERCHANTABLE_CM)[:, None],
        **{name: np.array(float(getattr(settings, name))) for name in names},
    )
