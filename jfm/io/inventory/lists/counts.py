"""The column that counts the trees of a row, told by its values from one that numbers them."""

import numpy as np
import pandas as pd

from jfm.io.inventory import columns
from jfm.io.inventory.questions import Answer, ask
from jfm.io.options import ReadOptions
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing

_PLAIN = ("count", "tally", "freq")  # names that mean little else, so it takes more rows to doubt them


def not_a_count(values: np.ndarray, trees: pd.DataFrame, fewest: int = 2) -> str | None:
    """Why these numbers do not count trees, if at least `fewest` steps from row to row show it."""
    rows = trees[["plot", "year", "tree"]].assign(value=values).dropna(subset="value")
    visits = rows.groupby(["plot", "year"], dropna=False)["value"]
    steps = visits.diff().dropna()
    if len(steps) < fewest:
        return None
    ordered = rows.sort_values("value").groupby(["plot", "year"], dropna=False)["value"].diff().dropna()
    if (steps == 1).mean() >= 0.75 or (len(steps) >= 2 * fewest and (ordered == 1).mean() >= 0.75):
        return "it rises by one from tree to tree, as their numbers do"
    large = (rows["value"] % 1 == 0).all() and rows["value"].min() >= 100
    if len(steps) >= 2 * fewest and (ordered > 0).all() and (large or (steps > 0).all()):
        return "it differs from tree to tree, as tags do"
    tree = pd.Series([tag.partition(".")[0] for tag in rows["tree"]], rows.index)
    stems = rows["value"].groupby([rows["plot"], rows["year"], tree], dropna=False)
    for what, groups in (("plot", visits), ("tree", stems)):
        sizes = groups.transform("size")
        if (sizes > 1).sum() > fewest and (rows["value"] == sizes)[sizes > 1].mean() >= 0.9:
            return f"it is the number of rows of each {what}"
    return None


def read_counts(table: Table, trees: pd.DataFrame, options: ReadOptions) -> np.ndarray:
    """How many trees were tallied in each row."""
    # Beside a tag, a number of stems may be those of one tree, so only the plainest names count there.
    others = () if (trees["tree"] != "").any() else columns.OTHER_COUNTS
    if (col := table.take("count", *columns.COUNT, *others)) is None:
        return np.ones(len(table))
    header, texts = table.header(col), table.column(col).texts
    # What the user has named, with --column or --set cells, is not doubted.
    if cells.key(header) in map(cells.key, options.columns.values()) or header not in table.written:
        return table.numbers(col, False, minimum=0)
    plain = any(word in col for word in _PLAIN)
    words = [text for text in texts if text.casefold() not in cells.MISSING and not cells.is_number(text)]
    if words and not plain:
        why: str | None = f"it holds {words[0]!r}"
    else:
        counts = table.numbers(col, False, minimum=0)
        if not (why := not_a_count(counts, trees, 6 if plain else 2)):
            return counts
    raise ask(
        f"{table.name}: the column {header} ({listing(filter(None, texts), 4)}) is named like a count of "
        f"trees, but {why}. Give --column 'tree={header}', --column 'count={header}' or --ignore '{header}'.",
        Answer("columns", header, note="tree, count or ignore"),
    )
