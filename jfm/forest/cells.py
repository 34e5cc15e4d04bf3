"""Tables that give a value by species group and tree size: harvest schedules and price lists."""

import numpy as np
from jaxtyping import Bool

from jfm.forest.spec import Spec
from jfm.forest.tables import COMMERCIAL_GROUPS, COMMERCIAL_SIZES, PAPER_GROUPS
from jfm.io.inventory.species import find_code, latin_code
from jfm.io.tables.table import Table
from jfm.io.tables.unread import warn_of_rows
from jfm.io.units import CM_PER_INCH

COLUMNS = ("group", "size", "min_dbh_cm", "min_dbh_in", "max_dbh_cm", "max_dbh_in")


def in_group(spec: Spec, name: str) -> Bool[np.ndarray, " guild"] | None:
    """The guilds that a name covers: a group or a guild, a paper's group, a commercial group, or all."""
    name = name.strip().lower()
    own = np.array([name == guild.lower() for guild in spec.guilds])
    if own.any() or name == "all":
        return own | own[spec.guild_groups] | own[spec.parents] | (name == "all")
    kin = COMMERCIAL_GROUPS.get(name, (name.upper(),))
    return np.isin(spec.guild_likes, kin) if set(kin) <= set(PAPER_GROUPS) else None


def names_trees(spec: Spec, text: str) -> bool:
    """Whether a cell is the name of a species or of a group."""
    return bool(find_code(text) or latin_code(text)) or in_group(spec, text) is not None


def in_sizes(spec: Spec, low: float, high: float) -> Bool[np.ndarray, " row"]:
    dbh = np.array(spec.grid.diameters)
    return (dbh >= low) & (dbh < high)


def _limits(table: Table, end: str, usual: float) -> tuple[str, np.ndarray]:
    for unit, factor in (("cm", 1.0), ("in", CM_PER_INCH)):
        if column := table.find(f"{end}_dbh_{unit}"):
            values = factor * table.numbers(column, required=False, minimum=0)
            return column, np.where(np.isnan(values), usual, values)
    return "", np.full(len(table), usual)


def sizes_of(table: Table, spec: Spec) -> Bool[np.ndarray, "entry row"]:
    """The rows that each entry covers, from `size`, or `min_dbh_cm` and `max_dbh_cm` (or `_in`)."""
    size, ranges = table.find("size", "size_class"), COMMERCIAL_SIZES | {"all": (0.0, np.inf)}
    sizes = table.text(size) if size else np.full(len(table), "all")
    (_, low), (largest, high) = _limits(table, "min", 0.0), _limits(table, "max", np.inf)
    rows = np.zeros((len(table), len(spec.grid.diameters)), bool)
    for index in range(len(table)):
        name = sizes[index].lower().replace("_", " ").replace("-", " ").removesuffix("s")
        if name not in ranges:
            raise table.error(index, str(size), f"unknown size {sizes[index]!r}. Use {', '.join(ranges)}.")
        if low[index] >= high[index]:
            raise table.error(index, largest, f"it must be larger than {largest.replace('max', 'min')}.")
        rows[index] = in_sizes(spec, *ranges[name]) & in_sizes(spec, low[index], high[index])
    diameters = ", ".join(f"{dbh:g}" for dbh in spec.grid.diameters)
    warn_of_rows(
        table, rows.sum(1) == 0, f"No tree has such a size: the model carries trees at {diameters} cm"
    )
    return rows


def cells_of(table: Table, spec: Spec) -> Bool[np.ndarray, "entry row guild"]:
    """The cells that each row of a table covers, from `group` and `sizes_of`.

    A column that is absent covers everything.
    """
    group = table.find("group", "species_group")
    groups = table.text(group) if group else np.full(len(table), "all")
    members, guilds = np.zeros((len(table), len(spec.guilds)), bool), np.arange(len(spec.guilds))
    tracked = {name.lower(): np.isin(guilds, own) for name, own in getattr(spec, "covered", ())}
    for name in dict.fromkeys(groups):
        if (found := in_group(spec, name)) is None and (found := tracked.get(name.lower())) is None:
            known = ", ".join(dict.fromkeys([*spec.guilds, *COMMERCIAL_GROUPS, "all"]))
            problem = f"unknown group {name!r}. Use one of {known}, or follow a species with --track {name!r}"
            raise table.error(int((groups == name).argmax()), group, problem)
        members[groups == name] = found
    warn_of_rows(table, members.sum(1) == 0, "The model has no such group")
    return sizes_of(table, spec)[:, :, None] & members[:, None]
