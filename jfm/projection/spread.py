"""Fires that cross stands, drawn ahead for the whole map so that a run can be split in any way.

A fire starts at a random place, with the size that it would reach in unbroken forest. It burns every polygon
whose middle it can reach within the radius of that size, by the quickest way (Finney 2002).
"""

import functools
import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jfm.io.stand_map import StandMap

ByPolygon = Float[np.ndarray, " polygon"]

# P(size > x) = (1 + x / scale)^-power, up to the largest: the tail of the southern Appalachians' wildfires
# (ha).
_SCALE, _POWER, _LARGEST = 0.406, 0.93, 4095.0
# Assumptions: how many times slower a fire is on other land and on ground just burnt, and for how many years.
OTHER_LAND, JUST_BURNT, RECOVERY = 3.0, 5.0, 10.0
_SOURCES, _PILOT_FIRES, _PILOT_YEARS = 2000, 6000, 100


def chance_over(size: np.ndarray | float) -> np.ndarray:
    return np.where(size < _LARGEST, (1 + size / _SCALE) ** -_POWER, 0.0)


def sizes(uniform: np.ndarray) -> np.ndarray:
    return np.minimum(_SCALE * ((1 - uniform) ** (-1 / _POWER) - 1), _LARGEST)


def slowed(years_since: np.ndarray | float) -> np.ndarray:
    return 1 + (JUST_BURNT - 1) * np.clip(1 - years_since / RECOVERY, 0, 1)


@dataclass(frozen=True, eq=False)
class Landscape:
    """areas: ha. slowness: 1 in forest, and infinite in water. forest: the areas of those that have a stand.
    first, second: the polygons of each edge. half, gap: metres in each of them, and between them.
    """

    areas: ByPolygon
    slowness: ByPolygon
    forest: ByPolygon
    first: np.ndarray
    second: np.ndarray
    half: np.ndarray
    gap: np.ndarray

    @staticmethod
    def of(drawn: StandMap) -> "Landscape":
        polygons, (first, second, gap) = (
            drawn.polygons,
            (drawn.edges[x].to_numpy() for x in ("first", "second", "gap")),
        )
        wooded, areas = np.isin(polygons.index, drawn.plots["polygon"]), polygons["area_ha"].to_numpy()
        slowness = np.select([wooded, polygons["water"].astype(bool)], [1.0, np.inf], OTHER_LAND)
        centres = polygons[["x", "y"]].to_numpy()
        half = np.maximum(np.linalg.norm(centres[first] - centres[second], axis=1) - gap, 1e-3) / 2
        return Landscape(areas, slowness, areas * wooded, first, second, half, gap)

    @functools.cached_property
    def _links(self) -> list[list[tuple[int, float, float]]]:
        links: list[list[tuple[int, float, float]]] = [[] for _ in self.areas]
        for a, b, half, gap in zip(
            *(x.tolist() for x in (self.first, self.second, self.half, self.gap)), strict=True
        ):
            links[a].append((b, half, OTHER_LAND * gap))
            links[b].append((a, half, OTHER_LAND * gap))
        return links

    def burnt_by(self, start: int, size: float, slowness: list[float]) -> list[int]:
        """The other polygons that a fire reaches."""
        reach, heap, arrival = math.sqrt(size * 1e4 / math.pi), [(0.0, start)], {start: 0.0}
        while heap:
            time, here = heapq.heappop(heap)
            if time == arrival[here]:
                for there, half, gap in self._links[here]:
                    later = time + half * (slowness[here] + slowness[there]) + gap
                    if later < arrival.get(there, reach):
                        arrival[there] = later
                        heapq.heappush(heap, (later, there))
        return list(arrival)[1:]

    @functools.cached_property
    def mean_burn(self) -> float:
        """The hectares of forest that one fire burns where none has burnt before."""
        from scipy import sparse

        cost = self.half * (self.slowness[self.first] + self.slowness[self.second]) + OTHER_LAND * self.gap
        ends = self.first.astype(np.int32), self.second.astype(np.int32)  # SciPy 1.14 takes no other type
        graph = sparse.csr_array((np.nan_to_num(cost, posinf=1e9), ends), (len(self.areas),) * 2)
        weights = self.areas / self.areas.sum()
        # The polygon of its start burns with the chance that it is larger than a random part of that polygon.
        capped = np.minimum(self.areas, _LARGEST)
        own = weights @ (
            (self.forest > 0) * _SCALE / (1 - _POWER) * ((1 + capped / _SCALE) ** (1 - _POWER) - 1)
        )
        starts = np.arange(len(weights))
        if len(starts) > _SOURCES:
            starts, weights = (
                np.searchsorted(weights.cumsum(), (np.arange(_SOURCES) + 0.5) / _SOURCES),
                np.full(_SOURCES, 1 / _SOURCES),
            )
        for part in np.array_split(np.arange(len(starts)), -(-len(starts) // 200)):
            times = sparse.csgraph.dijkstra(
                graph, False, starts[part], limit=math.sqrt(_LARGEST * 1e4 / math.pi)
            )
            own += weights[part] @ (chance_over(np.pi * times**2 / 1e4) * (times > 0)) @ self.forest
        return float(own)


@dataclass(frozen=True, eq=False)
class Fires:
    """rate: ignitions a year. treated: by year, the polygons that are burnt on purpose, and their shares."""

    land: Landscape
    rate: float
    treated: dict[int, tuple[np.ndarray, np.ndarray]]

    def ignitions(self, rng: np.random.Generator, years: int) -> Iterator[tuple[int, int, float, float]]:
        """Each one's year, polygon, size and luck. A longer run begins with the fires of a shorter one."""
        expected, land = self.rate * years, self.land
        gaps, where, size, luck = rng.random((int(expected + 8 * math.sqrt(expected) + 20), 4)).T
        year = 1 + (np.cumsum(-np.log1p(-gaps)) / self.rate).astype(int)
        start = np.searchsorted(land.areas.cumsum()[:-1] / land.areas.sum(), where, side="right")
        return zip(*(x[year <= years].tolist() for x in (year, start, sizes(size), luck)), strict=True)

    def burnt(
        self, rng: np.random.Generator, years: int, remembers: bool = True
    ) -> Iterator[tuple[int, list[int]]]:
        """Each fire's year and polygons. Those of one year do not slow each other."""
        land, now, last, slowness = self.land, 0, np.full(len(self.land.areas), -np.inf), list[float]()
        for year, start, size, luck in self.ignitions(rng, years):
            if year > now:
                now, factor = year, slowed(year - last) if remembers else np.ones_like(last)
                for when in range(max(year - int(RECOVERY), 0), year):
                    if when in self.treated:
                        at, share = self.treated[when]
                        factor[at] = np.maximum(factor[at], 1 + share * (slowed(year - when) - 1))
                slowness = (land.slowness * factor).tolist()
            found = land.burnt_by(start, size, slowness)
            if size > luck * land.areas[start] * slowness[start] ** 2:
                found.append(start)
            if found:
                last[found] = year
                yield year, found

    @staticmethod
    def with_rotation(land: Landscape, rotation: float) -> "Fires":
        """The rate makes up for what earlier fires hold back, as trials with and without them show."""
        fires = plain = Fires(land, land.forest.sum() / rotation / land.mean_burn, {})
        for _ in range(4):
            sums = np.zeros(2)
            for trial in range(min(math.ceil(_PILOT_FIRES / fires.rate / _PILOT_YEARS), 300)):
                slow, free = (
                    fires.burnt(np.random.default_rng(trial), _PILOT_YEARS, x) for x in (True, False)
                )
                once = {(year, polygon) for year, own in slow for polygon in own}
                sums += (
                    land.forest[[x for _, x in once]].sum(),
                    sum(land.forest[own].sum() for _, own in free),
                )
            rate = plain.rate * (sums[1] / sums[0] if sums[0] else 1)
            if abs(rate / fires.rate - 1) < 0.01:
                return replace(fires, rate=rate)
            fires = replace(fires, rate=rate)
        return fires
