"""The settings of the carbon accounts, and the tables they turn into."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError
from jfm.forest.allometry import NAMES, Allometry
from jfm.forest.spec import Spec
from jfm.forest.tables import JENKINS_GROUPS, LITTER_CHEMISTRY, LITTER_DIAMETERS, TURNOVER
from jfm.forest.timber.equations import shipped, traits
from jfm.forest.wood_products import REGIONS, lasting_shares, region_of
from jfm.forest.yasso import PARAMETER_SETS
from jfm.models.forest import biomass
from jfm.models.forest.carbon import PARTS, POOLS, CarbonCycle
from jfm.models.forest.soil import Decay, Yasso
from jfm.models.forest.volume import MERCHANTABLE_CM

_POOL_SETS = {"all": POOLS, "live": POOLS[:2], "dead-wood": POOLS[2:4], "belowground": POOLS[1:2]}
_PRODUCTS = {name.lower(): name for name in ("half-life", "smith", *(f"smith:{x}" for x in REGIONS))}


class _Usual(float):
    """A default, which can be told from the same number when it is given."""


def _pools(given: str | Sequence[str]) -> str:
    words = re.findall("[^,]+", (given if isinstance(given, str) else ",".join(given)).lower())
    names = [
        x
        for word in words
        for name in [re.sub("[ _]", "-", word.strip())]
        for x in _POOL_SETS.get(name, [name])
    ]
    if not names or not set(names) <= set(POOLS):
        raise InputError(f"pools is {given!r}. Choose from {', '.join([*POOLS, *_POOL_SETS])}.")
    return ",".join(name for name in POOLS if name in names)


@dataclass(frozen=True, kw_only=True)
class Carbon:
    """How carbon is followed. The last four defaults are assumptions, not measurements.

    soil_stock: dead organic matter plus soil at the start, t C/ha: one value, or one for each plot id.
        Without it, they start at the steady state of the stand's litter fall.
    biomass: "jenkins" (2003), "nsvb", which FIA has used since 2023, or "fia", on the scale of its tables
        before that. Elsewhere "chave" or "chave:E" (tropics), "forrester" (Europe), or a file of equations.
    yasso: the parameter set, "gui2011", "rounded2011", "rantakari2012" or "global_nov2011".
    amplitude: half the gap between the warmest and the coldest month's mean, °C.
    pools: those that `carbon_counted`, a carbon price and a ledger count, with commas between: aboveground,
        roots, standing-dead, down-dead, soil, products and landfills. By default all, and snags fall at once.
    products: "smith", the Forest Service's tables for the plots' region, or "smith:NE", NC, SE or SC; or
        "half-life". That is the default, except in a carbon project that is given neither of the next two.
    product_share, product_half_life: the share of harvested stems that lasts as products, and for how long.
    crown_burnt, litter_burnt: the share of foliage and branches that a fire turns to gas, on the trees it
        kills and on the ground.
    """

    soil_stock: float | Mapping[str, float] | None = None
    biomass: str | Path = "jenkins"
    yasso: str = "gui2011"
    amplitude: float = 12.5
    pools: str | Sequence[str] | None = None
    products: str | None = None
    product_share: float = _Usual(0.5)
    product_half_life: float = _Usual(30.0)
    crown_burnt: float = 0.5
    litter_burnt: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "biomass", str(self.biomass))
        if not NAMES.fullmatch(str(self.biomass)) and not Path(self.biomass).suffix[1:2].isalpha():
            raise InputError(
                f"biomass must be jenkins or fia, nsvb, chave, chave:E, forrester or a file, not "
                f"{self.biomass!r}."
            )
        if self.pools is not None:
            object.__setattr__(self, "pools", _pools(self.pools))
        if self.products is not None:
            if str(self.products).lower() not in _PRODUCTS:
                raise InputError(
                    f"products must be one of {', '.join(_PRODUCTS.values())}, not {self.products!r}."
                )
            object.__setattr__(self, "products", _PRODUCTS[self.products.lower()])
        if self.by_tables and (self.product_share, self.product_half_life) != (0.5, 30):
            raise InputError(
                f"product_share and product_half_life do not apply to the products {self.products}."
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

    @property
    def counted(self) -> tuple[str, ...]:
        return tuple(str(self.pools).split(",")) if self.pools else ()

    @property
    def by_tables(self) -> bool:
        return str(self.products).startswith("smith")


def for_ledger(carbon: Carbon) -> Carbon:
    """With Smith's products, unless a half-life was asked for."""
    usual = all(isinstance(x, _Usual) for x in (carbon.product_share, carbon.product_half_life))
    return replace(carbon, products=carbon.products or ("smith" if usual else "half-life"))


def in_region(carbon: Carbon, plots: pd.DataFrame) -> Carbon:
    return replace(carbon, products=f"smith:{region_of(plots)}") if carbon.products == "smith" else carbon


def decay(yasso: Yasso, litter: list[tuple[str, float]]) -> Decay:
    """The yearly step for each part and diameter of litter. Every published set has real eigenvalues."""
    matrices = [yasso.matrix(diameter) for _, diameter in litter]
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
        usual = _woody(parts) + scale.foliage * parts["foliage"]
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
        return own / (_woody(parts) + scale.foliage * parts["foliage"])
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
    softwood, tables_of_products = np.array(spec.guild_likes) == "GS", {}
    if settings.by_tables:
        lasting = lasting_shares(str(settings.products).partition(":")[2] or "NE")
        tables_of_products = {"lasting": lasting, "woods": 1.0 * np.stack([~softwood, softwood])}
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
        **tables_of_products,
        counted=settings.counted,
    )
