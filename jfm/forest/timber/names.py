"""The names under which price reports list species: "Walnut, Black", "White oak (group)", "Soft maple"."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfm.forest.cells import in_group
from jfm.forest.spec import Spec
from jfm.forest.tables import GROUP_NAMES
from jfm.io.inventory.species import find_code, genus_of, is_latin, latin_code, species_table, stand_in

_SETS = {"hard maple": ("311", "314", "318", "SD"), "soft maple": ("316", "317", "soft-maples")}
_OAK_GROUPS = {"white oak group": "QQ", "white oaks": "QQ", "red oak group": "QL", "red oaks": "QL"}
_WOODS = {"hardwood": False, "softwood": True, "conifer": True}
# Trees that are known by their group alone are taken to be of its main genus.
_GENERA = {"QQ": "Quercus", "QL": "Quercus", "JD": "Carya", "SD": "Acer", "FG": "Fagus"}


class Named(NamedTuple):
    """breadth: where two names cover a tree, the narrower counts. key: equal for names of the same trees.
    covers: takes `traits` with a column `guild`.
    """

    breadth: int
    key: str
    covers: Callable[[pd.DataFrame], pd.Series]


def _genus(kinds: pd.DataFrame) -> pd.Series:
    named = kinds["species"].map(stand_in).str.isdigit()
    return kinds["species"].map(genus_of).where(named, kinds["group"].map(_GENERA))


def _group(spec: Spec, name: str) -> Named | None:
    if (members := in_group(spec, name)) is None:
        return None
    guilds = np.flatnonzero(members)
    breadth = 1000 if name.lower() == "all" else 4 + len(guilds)
    return Named(breadth, f"guilds {guilds}", lambda kinds: kinds["guild"].isin(guilds))


def named(name: str, spec: Spec, as_group: bool = False) -> Named | None:
    """The trees that a name covers, or None if it is unknown. With `as_group`, hickory has walnut in it."""
    if as_group and (group := _group(spec, name)):
        return group
    words = re.sub(r"\b(mixed|misc|other|species)\b", "", re.sub("[^a-z0-9]+", " ", name.lower()))
    words = " ".join(words.split())
    if codes := _SETS.get(words.removesuffix("s")):
        return Named(1, str(codes), lambda kinds: kinds["species"].isin(codes))
    if oaks := _OAK_GROUPS.get(words):
        return Named(2, oaks, lambda kinds: kinds["group"] == oaks)
    if (soft := _WOODS.get(words.removesuffix("s"))) is not None:
        return Named(999, f"softwood {soft}", lambda kinds: (kinds["group"] == "GS") == soft)
    if name.lower() in ("all", *map(str.lower, spec.guilds)):
        return _group(spec, name)
    table = species_table()
    spellings = (name, words, words.removesuffix("s"), re.sub("ies$", "y", words))
    code = next(filter(None, map(find_code, spellings)), "")
    if code not in table.index and (group := _group(spec, name)):
        return group
    if not (code := code if code in table.index else latin_code(name, name in spec.latin_names) or ""):
        return None
    if table["scientific_name"].get(code, code).endswith("spp."):
        return Named(3, code, lambda kinds: _genus(kinds) == genus_of(code))
    return Named(0, code, lambda kinds: kinds["species"] == code)


def common_names(species: np.ndarray) -> list[str]:
    """For a table. Trees that are known by their group alone go under its name."""
    known = species_table()["common_name"]

    def name(code: str) -> str:
        if code.isdigit():
            return known.get(code, f"species {code}")
        return code if is_latin(code) else f"{GROUP_NAMES.get(code, code)} (unnamed)"

    return list(map(name, species))
