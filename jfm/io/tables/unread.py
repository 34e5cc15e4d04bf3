"""What a table that steers a run holds and jfm does not use: columns, and rows that can never apply."""

import re
from collections.abc import Callable, Collection

import numpy as np

from jfm.errors import InputError, warn
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing
from jfm.io.toml import nearest

# Words of a header that mark a note, and those that narrow a row however its cells are worded.
_NOTES = re.compile(
    r"(note|comment|remark|description|explanation|reason|purpose|memo|source|reference)s?\d*"
)
_CONDITIONS = re.compile(
    r"(species|spp?|genus|group|tree|stand|plot|site|compartment|block|tract|parcel|lot|unit|area|location|"
    r"region|quality|grade|product|rule|scale|size|dbh|treatment|method|kind|type|when|if|condition|trigger|"
    r"only|except|keep|spare)s?"
)
_PROSE = re.compile(r"[^\W\d_]\W* +[a-z]{2}|(\S+ +){3}")


def _is_note(header: str, texts: list[str], is_name: Callable[[str], object]) -> bool:
    """Whether a column is free text, by its header or by its cells."""
    words = cells.words(header)
    if any(map(_NOTES.fullmatch, words)):
        return True
    if any(map(_CONDITIONS.fullmatch, words)) or not any(map(_PROSE.search, texts)):
        return False
    parts = (part.strip() for text in texts[:200] for part in re.split(r"[,;/&+|]| and | or ", text))
    amounts = (re.fullmatch(r"\W*[\d.,]+\D{0,12}", text) for text in texts)
    return not any(amounts) and not any(is_name(part) for part in parts if not cells.is_number(part))


def _is_row_number(table: Table, col: str) -> bool:
    """Whether a column is the unnamed index that pandas and R write first."""
    unnamed = col == table.columns[0] and re.fullmatch(r"(Unnamed: 0)?", table.headers[0])
    return bool(unnamed) and all(map(str.isdigit, table.cells[col].texts))


def _mend(col: str, known: Collection[str]) -> str:
    if with_unit := [x for x in known if re.fullmatch(rf"{re.escape(col)}_(cm|in|c|mm|m2_ha|ft2_acre)", x)]:
        return f"It needs its unit: name it {' or '.join(with_unit)}"
    if col in known:
        return "Another column or the table's layout takes its place: keep one"
    return f"The nearest column that jfm knows is {nearest(col, known)}"


def check_columns(
    table: Table,
    known: Collection[str],
    *,
    harmless: Collection[str] = (),
    is_name: Callable[[str], object] = lambda text: False,
    advice: Callable[[str], str] = lambda col: "",
) -> None:
    """Name each column that has not been read, and stop at those that could change what a row means.

    Call it when all else is read. Notes, empty columns and row numbers only get a warning.

    Args:
        known: the columns that such a table can have.
        harmless: further columns that only get a warning.
        is_name: whether a cell names trees, and so is no note.
        advice: what to do about a column, where the nearest known one would not help.
    """
    headers, problems, flags = set(map(cells.key, table.headers)), [], []
    if absent := [x for x in table.ignored_here if cells.key(x) not in headers]:
        raise InputError(f"--ignore: {table.name} has no column {absent[0]}. Check its spelling.")
    for col in (each for each in table.columns if each not in table.parsed):
        header = table.header(col)
        if cells.key(header) in map(cells.key, table.ignored_here):
            continue
        texts = [text for text in table.cells[col].texts if text.casefold() not in cells.MISSING]
        mend = advice(col) or _mend(col, known)
        if cells.key(header) in map(cells.key, table.options.ignore):
            warn(
                f"{table.name}: the column {header} is not read, as --ignore {header} holds for every table."
            )
        elif not texts or col in harmless or _is_row_number(table, col):
            warn(f"{table.name}: the column {header} is not read. {mend}.")
        elif col not in known and _is_note(header, texts, is_name):
            warn(f"{table.name}: the column {header} is taken for a note, and is not read. {mend}.")
        else:
            problems.append(f"The column {header} is not read, and could change what a row means. {mend}.")
            flags.append(f'--ignore "{table.file_name}:{header}"')
    if problems:
        raise InputError(
            f"{table.name}: {' '.join(problems[:8])} To run without {'them' if flags[1:] else 'it'}, "
            f"give {' '.join(flags[:8])}."
        )


def warn_of_rows(table: Table, idle: np.ndarray, why: str) -> None:
    """Warn of the rows that can never apply."""
    if idle.any():
        rows = f"row{'s' * int(idle.sum() > 1)} {listing(table.rows[idle])}"
        warn(f"{table.name}: {rows} can never apply. {why}.")
