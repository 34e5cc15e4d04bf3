"""Which stem each row is, and where on it the diameter was taken."""

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.io.inventory import columns, sites
from jfm.io.tables import cells
from jfm.io.tables.table import Table

_UNMEASURED_CM = 2.0  # how far from any other stem one without a diameter is taken to be
_NEVER = 1e9


def read_tags(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's tree, with its subplot in front, and its stem; "" where the table has none."""
    tags = stems = np.full(len(table), "", dtype=object)
    if (col := table.take("tree", *columns.TREE, *columns.STEM, *columns.OTHER_TREES)) is None:
        return tags, stems
    tags = table.ids(col, False)
    if subplot := table.take("subplot", *columns.SUBPLOT):
        tags = np.where(tags == "", "", table.ids(subplot, False) + "-" + tags)
    if (stem := table.find(*columns.STEM, *columns.OTHER_STEMS)) and stem != col:
        stems = table.ids(table.use(stem, "stem"), False)
    return tags, stems


def joined(tags: np.ndarray, stems: np.ndarray) -> np.ndarray:
    return np.where((tags == "") | (stems == ""), tags, tags + "." + stems)


def first_stems(trees: pd.DataFrame, tags: np.ndarray, stems: np.ndarray) -> np.ndarray:
    """The stem numbers, where a blank is 1 if the tree has a stem 1 at other visits and never beside it."""
    blank, first = pd.Series(stems == ""), pd.Series(stems == "1")
    if not (blank.any() and first.any()):
        return stems
    tree, visit = [trees["plot"], tags], [trees["plot"], tags, trees["year"].fillna(0)]
    beside = blank & first.groupby(visit).transform("any")
    same = first.groupby(tree).transform("any") & ~beside.groupby(tree).transform("any")
    return np.where(blank & same, "1", stems)


def _matched(years: np.ndarray, dbh: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Numbers for the stems of one plant: each takes that of the earlier stem nearest to it in size."""
    from scipy.optimize import linear_sum_assignment

    numbers, last = np.zeros(len(years), int), np.array([], int)
    for year in np.unique(years):
        now = np.flatnonzero(years == year)
        cost = np.nan_to_num(dbh[now, None] - dbh[last], nan=_UNMEASURED_CM) ** 2
        cost[live[now, None] & ~live[last]] = _NEVER
        new, old = linear_sum_assignment(cost)
        new, old = (each[cost[new, old] < _NEVER] for each in (new, old))
        numbers[now[new]] = numbers[last[old]]
        added = np.delete(now, new)
        numbers[added] = numbers.max() + 1 + np.arange(len(added))
        last = np.append(np.delete(last, old), now)
    return numbers


def by_size(table: Table, trees: pd.DataFrame, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NEON's stems with lasting numbers, and the rows of plants that have several.

    NEON's tempStemID holds within one visit only, and is blank before 2019 to 2021.
    """
    blank = np.full(len(table), "", dtype=object)
    given = table.ids(col, False) if (col := table.take("stem", "temp_stem_id")) else blank
    form = table.text(col, False) if (col := table.find("growth_form")) else blank
    # Rows without a number are different stems, unless the tree can have only one.
    unnumbered = np.where(form == "single bole tree", "1", "row " + trees.index.astype(str))
    keys = ["plot", "plant", "year", "given"]
    rows = trees.assign(
        plant=tags, year=trees["year"].fillna(0), given=np.where(given == "", unnumbered, given)
    )
    stems = rows[(rows["reason"] == "") & (tags != "")].drop_duplicates(keys)
    several = stems.duplicated(keys[:3], keep=False).groupby([stems["plot"], stems["plant"]]).transform("any")
    stems = stems[several.astype(bool)].sort_values("dbh_cm", ascending=False, kind="stable")
    values = stems["year"].to_numpy(), stems["dbh_cm"].to_numpy(), (stems["status"] == "live").to_numpy()
    numbers = np.ones(len(stems), int)
    for places in stems.groupby(keys[:2]).indices.values():
        numbers[places] = _matched(*(each[places] for each in values))
    found = rows[keys].merge(stems[keys].assign(number=numbers), how="left")["number"]
    return found.fillna(1).astype(int).astype(str).to_numpy(object), found.notna().to_numpy()


def read_points(table: Table) -> dict[str, np.ndarray]:
    """What the list says of where each diameter was taken: hom, main_stem and dbh_moved."""
    found = {}
    if col := table.find(*columns.HOM):
        try:
            found["hom"] = table.numbers(col, False)
            table.use(col, "hom")
        except InputError as problem:
            sites.set_aside(table, col, problem)
    if col := table.take("main_stem", "main_stem"):
        found["main_stem"] = table.ids(col, False)
    if col := table.take("changed_measurement_location", "changed_measurement_location"):
        unchanged = {"", "nochange", *(word for word, yes in columns.YES_NO.items() if not yes)}
        found["dbh_moved"] = np.array(
            [cells.key(text) not in unchanged for text in table.text(col, False)], bool
        )
    return found
