"""Tracked species: a specification in which they have places of their own beside the guilds."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.cells import in_group
from jfm.forest.spec import Spec
from jfm.forest.tables import COMMERCIAL_GROUPS
from jfm.forest.timber.names import named
from jfm.io.inventory.species import (
    close_matches,
    find_code,
    genus_of,
    latin_code,
    paper_group,
    species_table,
)
from jfm.models.forest.processes import Kinds


@dataclass(frozen=True)
class TrackedSpec(Spec):
    """Its `guilds` are the kinds of a run: the model's guilds, and then the parts of them that are tracked.

    tracked: each such part's name, guild and species codes. covered: the kinds that each tracked name has.
    """

    tracked: Sequence[tuple[str, int, set[str]]] = ()
    covered: Sequence[tuple[str, tuple[int, ...]]] = ()

    @cached_property
    def _split(self) -> list[tuple[str, int, set[str]]]:
        guilds = self._split_guilds()
        groups = [*range(len(self.groups)), *(group for _, group, _ in guilds)]
        return guilds + [(name, groups[guild], codes) for name, guild, codes in self.tracked]

    @property
    def parents(self) -> list[int]:
        return [*range(len(self.guilds) - len(self.tracked)), *(guild for _, guild, _ in self.tracked)]


def _fields(spec: Spec) -> dict[str, Any]:
    return {each.name: getattr(spec, each.name) for each in fields(Spec)}


def untracked(spec: Spec) -> Spec:
    return Spec(**_fields(spec)) if isinstance(spec, TrackedSpec) else spec


def tracking(spec: Spec, names: Sequence[str]) -> Spec:
    """`spec` with a kind for each part of a guild that some of `names` cover. A whole guild needs none.

    The kinds follow from the table of species and not from an inventory, so they are the same for any stand.
    """
    if not names:
        return spec
    asked = (latin_code(name) for name in names if not find_code(name))
    codes = np.array(list(dict.fromkeys([*species_table().index, *spec.latin_names, *filter(None, asked)])))
    codes = codes[np.array(spec._groups(list(codes))) >= 0].astype(object)
    species = pd.DataFrame({"species": codes, "group": paper_group(codes), "guild": spec.guild_of(codes)})
    genera, marks = species["species"].map(genus_of).str.lower(), {}
    for name in names:
        if (of_genus := genera == name.lower().removesuffix(" spp.")).any():
            marks[name] = of_genus.to_numpy()
        elif (found := named(name, spec)) is not None:
            marks[name] = found.covers(species).to_numpy(bool)
        else:
            raise InputError(
                f"{name!r} cannot be tracked: it is no species, genus or group.{close_matches(name)}"
            )
    patterns, tracked = pd.DataFrame(marks), list[tuple[str, int, set[str]]]()
    covered: dict[str, list[int]] = {name: [] for name in names}
    for guild, own in patterns.groupby(species["guild"]):
        whole = own.all()
        for name in whole.index[whole]:
            covered[name].append(int(guild))
        for pattern, rows in own.groupby(list(names)):
            if apart := [name for name, has in zip(names, pattern, strict=True) if has and not whole[name]]:
                for name in [*apart, *whole.index[whole]]:
                    covered[name].append(len(spec.guilds) + len(tracked))
                label = f"{' and '.join(apart)} in {spec.guilds[guild]}"
                tracked.append((label, int(guild), set(species["species"][rows.index])))
    return TrackedSpec(**_fields(spec), tracked=tracked, covered=[(x, tuple(y)) for x, y in covered.items()])


def kinds_of(spec: Spec) -> Kinds:
    covered = dict(getattr(spec, "covered", ()))
    names = [*COMMERCIAL_GROUPS, *(spec.guilds[guild] for guild in sorted(set(spec.parents)))]
    sets = {name: tuple(np.flatnonzero(in_group(spec, name)).tolist()) for name in names}  # type: ignore[arg-type]
    return Kinds(spec.guilds, tuple((sets | covered).items()), tuple(spec.groups), tuple(covered))
