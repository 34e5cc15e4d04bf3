"""The world's trees by Latin name: their families and wood densities."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import pandas as pd

_CONIFERS = "Araucariaceae Cephalotaxaceae Cupressaceae Pinaceae Podocarpaceae Sciadopityaceae Taxaceae"


class Genus(NamedTuple):
    """density: oven-dry mass over green volume, g/cm³. species: the same for each epithet."""

    family: str
    density: float
    species: dict[str, float]

    @property
    def conifer(self) -> bool:
        return self.family in _CONIFERS.split()


@cache
def world_genera() -> dict[str, Genus]:
    with (resources.files("jfm") / "data" / "world_trees.csv.gz").open("rb") as file:
        table = pd.read_csv(file, comment="#", compression="gzip", keep_default_na=False)
    return {
        genus: Genus(family, density, {x: float(y) for x, y in (x.split(":") for x in own.split("|") if x)})
        for genus, family, density, own in table.itertuples(index=False)
    }


def wood_density(name: str) -> float | None:
    """The species' own, or else its genus's."""
    genus, _, epithet = name.partition(" ")
    known = world_genera().get(genus)
    return known and known.species.get(epithet, known.density)
