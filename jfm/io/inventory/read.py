"""Read an inventory, in whatever form it is kept."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory import columns, reading_file, sites
from jfm.io.inventory.climate import with_climate
from jfm.io.inventory.discovery import PLOT_NAMES, Reader, Tabular
from jfm.io.inventory.merging import merge
from jfm.io.inventory.plausibility import warn_if_implausible
from jfm.io.inventory.questions import Questions
from jfm.io.inventory.records import Draft, Inventory, assemble, complete_plots, roles_of
from jfm.io.options import ReadOptions
from jfm.io.store import file_hash
from jfm.io.tables import cells
from jfm.io.tables.table import listing, read_table

__all__ = ["Inventory", "read_inventory"]

InventoryLike: TypeAlias = Tabular | Inventory


def _with_constants(inventory: Inventory, reader: Reader) -> Inventory:
    """The inventory with site values from --set, where the files give none."""
    constants = {name: [value] for name, value in reader.constants.items() if name in columns.SITE_NAMES}
    if not constants:
        return inventory
    table = read_table(pd.DataFrame(constants))
    table.name = "--set"
    given = sites.read_site(table).iloc[0].to_dict()
    plots = inventory.plots.reindex(columns=inventory.plots.columns.union(list(given), sort=False))
    filled = {name: plots[name].mask(plots[name].isna() | plots[name].eq(""), x) for name, x in given.items()}
    return replace(inventory, plots=complete_plots(plots.assign(**filled)))


def _joined(inventory: Inventory, reader: Reader, source: Tabular | None, climate: bool) -> Inventory:
    if source is None:
        return inventory
    table = reader.table(source, PLOT_NAMES)
    plots = (sites.join_climate if climate else sites.join_sites)(inventory.plots, table)
    if not climate:
        attributes = sites.join_attributes(inventory.attributes, plots.index, table)
        roles = pd.concat([inventory.columns[inventory.columns["file"] != table.name], roles_of([table])])
        inventory = replace(inventory, attributes=attributes, columns=roles.reset_index(drop=True))
    name = f"{table.name} of climate" if climate and table.name in inventory.sources else table.name
    return replace(inventory, plots=complete_plots(plots), sources=inventory.sources | {name: table.hash})


class _Sources:
    """The sources of one call. Each may have a reading file of its own."""

    def __init__(
        self, groups: Iterable[str], options: ReadOptions, plots: Tabular | None, several: bool
    ) -> None:
        self.groups, self.options, self.plots, self.several = tuple(groups), options, plots, several
        self.readers = [Reader(self.groups, options)]
        self.drafts: list[Draft] = []
        self.visits: dict[str, float | str] = {}
        self.chosen: dict[str, bool] = {}
        self.plots_joined = True

    def reading(self, source: Tabular) -> reading_file.Reading:
        if self.options.reading is not None:
            return reading_file.load(Path(self.options.reading).expanduser(), self.options)
        file = None if isinstance(source, pd.DataFrame) else reading_file.find(Path(source).expanduser())
        return reading_file.load(file, self.options)

    def _choose(self, inventory: Inventory, draft: Draft, stands: Sequence[str]) -> Inventory:
        plots = inventory.plots
        known = {*plots.index, *plots["site"], *draft.chosen}
        self.chosen |= {name: self.chosen.get(name, False) or name in known for name in stands}
        if not stands or draft.chosen:
            return inventory
        return inventory.select(plots.index[plots.index.isin(stands) | plots["site"].isin(stands)])

    def read(self, source: Tabular, reading: reading_file.Reading, has_climate: bool) -> list[Inventory]:
        reader = Reader(self.groups, reading.options)
        self.readers.append(reader)
        self.visits |= reading.options.visits
        plots = reading.plots if self.plots is None else self.plots
        if isinstance(source, str | Path):
            drafts = reader.path(Path(source).expanduser(), str(source), plots, self.several)
        else:
            drafts = [reader.tree_list(source, plots, self.several)]
        self.drafts += drafts
        parts = []
        for draft in drafts:
            part = assemble(replace(draft, tables=[*draft.tables, *reader.extras]))
            part = _with_constants(self._choose(part, draft, reading.options.stands), reader)
            if not draft.has_plot_table:
                self.plots_joined = False
                part = _joined(part, reader, reading.plots if self.plots is None else None, climate=False)
            part = _joined(part, reader, None if has_climate else reading.site_climate, climate=True)
            if reading.file is not None:
                part = replace(part, sources=part.sources | {str(reading.file): file_hash(reading.file)})
            warn_if_implausible(part, draft.tables[0].name)
            parts.append(part)
        named = [*reading.options.columns.values(), *(x for x in reading.options.ignore if ":" not in x)]
        if reading.file and (absent := [each for each in named if cells.key(each) not in reader.headers]):
            warn(f"{reading.file} names the columns {listing(absent)}, which {source} does not have.")
        return parts

    def check(self, inventory: Inventory) -> None:
        """Refuse flags that went unused, and warn of sheets and listed plots that did."""
        headers = set().union(*(reader.headers for reader in self.readers))
        flags = {f"--column {name}={header}": header for name, header in self.options.columns.items()}
        for flag, header in (flags | {f"--ignore {each}": each for each in self.options.ignore}).items():
            if self.drafts and cells.key(header) not in headers and ":" not in header:
                raise InputError(f"{flag}: no table has a column {header}. Check its spelling.")
        if unknown := [name for name, found in self.chosen.items() if not found]:
            raise InputError(
                f"--stand {listing(unknown)}: the inventory has no such stand, plot or site. "
                "`jfm inspect --out DIR` lists them in plot_summary.csv."
            )
        sheets = dict.fromkeys(name for reader in self.readers for name in reader.sheets)
        if unread := [name for name in sheets if name not in inventory.sources]:
            warn(
                f"These sheets are not read: {listing(unread, 20)}. Name a plot table's sheet plots, and "
                "give sheets of trees the same columns. --sheet NAME ends this warning."
            )
        listed = {plot for draft in self.drafts for plot in draft.other_plots}
        if not self.chosen and (bare := sorted(listed.difference(inventory.plots.index))):
            warn(f"The plot table lists plots that no file has trees on: {listing(bare)}. They are left out.")


def read_inventory(
    source: InventoryLike | Sequence[InventoryLike],
    plots: Tabular | None = None,
    *,
    site_climate: Tabular | None = None,
    groups: Iterable[str] = (),
    options: ReadOptions | None = None,
) -> Inventory:
    """Read tree lists, FIA tables or FVS tables into metric units. docs/file-formats.md has the formats.

    A reading file beside a source (jfm.toml) supplies the options that are not given here.

    Args:
        source: a folder, zip, database, workbook or tree list; a data frame of trees; an `Inventory`; or
            a list of these, which are merged: other plots, or other censuses of the same plots.
        plots: the plot table of the tree lists. For FIA and FVS it supplies site values.
        site_climate: temperature and precipitation by plot, or by state_fips and county_fips. A plot
            that has none gets an estimate from its latitude and longitude, and 1 in `climate_estimated`.
        groups: names of your own species groups, which the species column may hold beside the paper's.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("No inventory was given. Give a tree list, or a folder or zip of tables.")
    call, questions = _Sources(groups, options or ReadOptions(), plots, len(sources) > 1), Questions()
    reader, parts = call.readers[0], []
    for each in sources:
        if isinstance(each, Inventory):
            call.plots_joined = False
            parts.append(_with_constants(each, reader))
            continue
        with questions.part():
            parts += call.read(each, call.reading(each), site_climate is not None)
    questions.settle()
    inventory = parts[0] if len(parts) == 1 else merge(parts, call.visits)
    inventory = _joined(inventory, reader, None if call.plots_joined else plots, climate=False)
    inventory = _joined(inventory, reader, site_climate, climate=True)
    call.check(inventory)
    if "stratum_area_ha" in inventory.plots:
        inventory = replace(inventory, plots=sites.share_stratum_areas(inventory.plots))
    if call.drafts or plots is not None or site_climate is not None:
        inventory = replace(inventory, plots=with_climate(inventory.plots))
    return inventory
