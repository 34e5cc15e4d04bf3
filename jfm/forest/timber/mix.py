"""The species that make up each guild of each stand, and how that mix is carried forward.

The model grows guilds. For their species, the trees of the inventory are moved up through the rows at a
usual rate, and a row has the mix of those that are then in it. New trees have their guild's mix of basal
area. So a large walnut stays a large walnut, whatever hickories stand below it.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Integer

from jfm.forest.spec import Spec
from jfm.forest.stands import Tally, accumulate, row_below
from jfm.forest.timber.equations import shipped, traits
from jfm.io.units import cross_section
from jfm.models.forest.timber import MIX_YEARS
from jfm.models.forest.volume import MERCHANTABLE_CM

ByEntry = Float[np.ndarray, " entry"]
ByRow = Float[np.ndarray, "row entry"]
Index = Integer[np.ndarray, " entry"]

# Usual rates in eastern forests, for saplings and for larger trees: growth in cm, and deaths, a year.
_GROWTH, _DEATHS = (0.15, 0.35), (0.035, 0.015)
_TRACE = 1e-9


@dataclass(frozen=True, eq=False)
class Mix:
    """An entry for each species of each stand, in the order of stand and guild.

    A guild that a stand lacks has one entry, under the guild's name, for the trees that may come.
    stems: trees/ha at the start. height: ln(height / usual height). first: the first row that was measured.
    """

    dbh: Float[np.ndarray, " row"]
    stand: Index
    guild: Index
    species: np.ndarray
    stems: ByRow
    height: ByEntry
    first: Index

    @staticmethod
    def of(spec: Spec, tally: Tally, heights: np.ndarray, site_index: np.ndarray, first: np.ndarray) -> "Mix":
        """`heights` are the trees' in metres, NaN where unknown. The last two are by stand."""
        dbh, guilds, equations = np.array(spec.grid.diameters), len(spec.guilds), shipped()
        likes, present = np.array(spec.guild_likes, object), tally.weight > 0
        tally, heights = tally.where(present), heights[present]
        own, of_stands = equations.heights(
            traits(tally.species, likes[tally.group]),
            tally.dbh,
            heights,
            tally.stand,
            site_index,
            bool(spec.capacities),
        )
        cell = tally.stand * guilds + tally.group
        lacking = np.flatnonzero(np.bincount(cell, minlength=len(first) * guilds) == 0)
        names = np.concatenate([tally.species, np.array(spec.guilds, object)[lacking % guilds]])
        kind, known = pd.factorize(names, sort=True)
        keys, entry = np.unique(np.append(cell, lacking) * len(known) + kind, return_inverse=True)
        entry, species = entry[: len(cell)], known[keys % len(known)]
        stand, guild = np.divmod(keys // len(known), guilds)

        low = np.minimum(row_below(spec.grid, tally.dbh), len(dbh) - 2)
        upper = np.clip((tally.dbh**2 - dbh[low] ** 2) / np.diff(dbh**2)[low], 0, 1)
        weights = np.append(tally.weight * (1 - upper), tally.weight * upper)
        stems = accumulate((np.append(low, low + 1), np.tile(entry, 2)), weights, (len(dbh), len(keys)))
        # Large trees hold the volume, so their heights count most.
        area = tally.area * np.where(tally.dbh >= MERCHANTABLE_CM, 1, 1e-3)
        usual = equations.stature_of(traits(species, likes[guild])) + of_stands[stand]
        sums, whole = (np.bincount(entry, area * x, len(keys)) for x in (np.exp(own), 1))
        height = np.log((sums + _TRACE * np.exp(usual)) / (whole + _TRACE))
        return Mix(dbh, stand, guild, species, stems.astype(np.float32), height, first[stand])

    @staticmethod
    def unknown(spec: Spec, site_index: np.ndarray, first: np.ndarray) -> "Mix":
        """Of stands whose trees are known by guild alone."""
        none = np.zeros(0)
        tally = Tally(none.astype(int), none.astype(int), none, none, none.astype(object))
        return Mix.of(spec, tally, none, site_index, first)

    @cached_property
    def _cells(self) -> Index:
        return self.stand * (self.guild.max() + 1) + self.guild

    @cached_property
    def kinds(self) -> tuple[Index, np.ndarray, np.ndarray]:
        """Each entry's place among the distinct species, and their names and guilds."""
        place, names = pd.factorize(self.species)
        guilds = np.zeros(len(names), int)
        guilds[place] = self.guild
        return place, names, guilds

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.flatnonzero(np.diff(self._cells, prepend=-1)), -1)

    def by_guild(self, values: Float[np.ndarray, "*rest entry"]) -> Float[np.ndarray, "*rest guild stand"]:
        return self._sums(values).reshape(*values.shape[:-1], self.stand[-1] + 1, -1).swapaxes(-1, -2)

    def mean(self, values: ByEntry, weights: ByEntry, pools: np.ndarray) -> Float[np.ndarray, "guild stand"]:
        """By guild and stand. `pools` is true for the guilds that are taken together."""
        return pools @ self.by_guild(values * (weights + _TRACE)) / (pools @ self.by_guild(weights + _TRACE))

    def _within_guild(self, values: np.ndarray) -> np.ndarray:
        return values / self._sums(values)[..., self._cells]

    @cached_property
    def _year(self) -> Float[np.ndarray, "row row"]:
        large = (self.dbh >= MERCHANTABLE_CM).astype(int)
        moving = np.append(np.minimum(np.array(_GROWTH)[large[:-1]] / np.diff(self.dbh), 1), 0)
        return (np.diag(1 - moving) + np.diag(moving[:-1], -1)) * (1 - np.array(_DEATHS)[large])

    def _trees(self, year: int) -> ByRow:
        power, eye = np.linalg.matrix_power, np.eye(len(self.dbh))
        seeds = self._within_guild(cross_section(self.dbh) @ self.stems + _TRACE)
        # As many trees enter as die at first. A row that is still empty takes the mix that is on its way.
        entering = _DEATHS[1] * self._sums(self.stems.sum(0))[self._cells] * seeds
        moved = power(self._year, year)
        entered = np.linalg.solve(eye - self._year, eye - moved).clip(0)[:, self.first] * entering
        return (moved + 1e-6 * power(self._year, year + 10)) @ self.stems + entered + _TRACE**2 * seeds

    def shares(self, year: int, sizes: ByRow | ByEntry | float = 1.0) -> ByRow:
        """Each species' share of its guild in each row: of the stems, or of a quantity with these `sizes`."""
        weights = [np.interp(year, MIX_YEARS, knot) for knot in np.eye(len(MIX_YEARS))]
        pairs = zip(MIX_YEARS, weights, strict=True)
        return np.sum([x * self._within_guild(self._trees(knot) * sizes) for knot, x in pairs if x], 0)

    def as_dataset(self) -> xr.Dataset:
        dims = {"dbh": ("row",), "stems": ("row", "entry")}
        return xr.Dataset({x.name: (dims.get(x.name, "entry"), getattr(self, x.name)) for x in fields(self)})

    @staticmethod
    def from_dataset(stored: xr.Dataset) -> "Mix":
        arrays = {each.name: stored[each.name].to_numpy() for each in fields(Mix)}
        return Mix(**arrays | {"species": arrays["species"].astype(object)})
