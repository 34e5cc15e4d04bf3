"""NEON's vegetation structure (DP1.10098.001), whose three tables are joined into one tree list."""

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table, listing

_AREAS = {"tree": "total_sampled_area_trees", "small": "total_sampled_area_shrub_sapling"}
_SHRUBS = ("sapling", "single shrub", "small shrub")
_SMALL = ("small tree", *_SHRUBS)
_TREES = ("single bole tree", "multi-bole tree", "")
_PLACE = ("decimal_latitude", "decimal_longitude", "elevation")
_VISIT, _PARTLY = ["plot_id", "site_id", "event_id", "date"], ("dendrometerOnly", "partial")
_MEASURED = [*_VISIT, "individual_id", "temp_stem_id", "growth_form"]
_MEASURED += ["plant_status", "stem_diameter", "height", "scientific_name", "taxon_id"]
_MEASURED += ["measurement_height", "changed_measurement_location"]

COLUMNS = {
    "apparentindividual": _MEASURED,
    "mappingandtagging": ["individual_id", "date", "scientific_name", "taxon_id"],
    "perplotperyear": [*_VISIT, "data_collected", "target_taxa_present", *_AREAS.values(), *_PLACE],
}


def is_shrub(table: Table) -> np.ndarray:
    """The rows of shrubs and saplings, which NEON measures at the base and seldom at breast height."""
    col = table.find("growth_form")
    return (
        table.column(col).where(lambda text: text.lower() in _SHRUBS) if col else np.zeros(len(table), bool)
    )


def _texts(tables: list[Table], kind: str) -> pd.DataFrame:
    frames = [
        pd.DataFrame(
            {name: table.text(col, False) for name in COLUMNS[kind] if (col := table.take(name, name))},
            dtype=object,
        )
        for table in tables
    ]
    placed = [x.assign(row=table.rows, file=table.name) for x, table in zip(frames, tables, strict=True)]
    return pd.concat([pd.DataFrame(columns=COLUMNS[kind], dtype=object), *placed], ignore_index=True).fillna(
        ""
    )


def _looked_up(stems: pd.DataFrame, other: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return stems[keys].merge(other.drop_duplicates(keys, keep="last"), how="left", on=keys).fillna("")


def _bare_visits(stems: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    """A row for each visit that looked for woody plants and found none."""
    keys = ["plot_id", "event_id"]
    listed = pd.MultiIndex.from_frame(visits[keys]).isin(pd.MultiIndex.from_frame(stems[keys]))
    others = visits[~listed & ~visits["data_collected"].isin(_PARTLY)]
    bare = (others["target_taxa_present"].str.upper() == "N") & (others["date"] != "")
    if len(unknown := others[~bare]):
        warn(
            f"{unknown['file'].iloc[0]}: {listing(unknown['plot_id'] + ' in ' + unknown['event_id'])} have "
            "no stems, and are not marked targetTaxaPresent N. They are taken as not measured, not as empty."
        )
    return others.loc[bare, [*_VISIT, "row", "file"]]


def join(tables: dict[str, list[Table]]) -> tuple[Table, np.ndarray]:
    """One tree list of all stems, and for each row the reason to leave it out, or ""."""
    first = tables["apparentindividual"][0]
    stems = _texts(tables["apparentindividual"], "apparentindividual")
    if tables["mappingandtagging"]:
        tagged = _texts(tables["mappingandtagging"], "mappingandtagging").sort_values("date", kind="stable")
        names = ["scientific_name", "taxon_id"]
        stems[names] = _looked_up(stems, tagged, ["individual_id"])[names]
    elif not (stems[["scientific_name", "taxon_id"]] != "").any(axis=None):
        raise InputError(
            f"{first.name} has no species. Give the folder that also holds vst_mappingandtagging."
        )
    visits = _texts(tables["perplotperyear"], "perplotperyear")
    if len(visits):
        stems = pd.concat([stems, _bare_visits(stems, visits)], ignore_index=True).fillna("")
    rows, files = stems.pop("row").to_numpy(int), stems.pop("file").to_numpy(str)
    form = stems["growth_form"].str.lower()
    reasons = np.where(form.isin([*_SMALL, *_TREES]), "", "neither a tree nor a shrub").astype(object)
    if tables["perplotperyear"]:
        bouts = _looked_up(stems, visits, ["plot_id", "event_id"])
        # A dead stem may have no growth form, and its size then says where it was sought.
        small = form.isin(_SMALL) | (
            (form == "") & (pd.to_numeric(stems["stem_diameter"], errors="coerce") < 10)
        )
        stems["plot_area_m2"] = bouts[_AREAS["small"]].where(small, bouts[_AREAS["tree"]]).replace("0", "")
        stems[list(_PLACE)] = bouts[list(_PLACE)]
        reasons[bouts["data_collected"].isin(_PARTLY)] = "only some trees were measured"
    elif form.isin(_SMALL).any():
        warn(
            f"{first.name} has no vst_perplotperyear beside it. NEON may count stems under 10 cm on smaller "
            "subplots, so with one area for all they come out too few."
        )
    filled = {
        name: Column.of(stems[name]) for name in stems if (stems[name] != "").any() or name == "stem_diameter"
    }
    joined = first.with_columns(filled, rows)
    joined.written = list(filled)
    joined.files = files
    return joined, reasons
