"""Whether a tree is live, dead, cut or lost, in the words and codes of a tree list."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory import columns
from jfm.io.inventory.questions import OPEN, Answer, ask
from jfm.io.options import ReadOptions
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing

_SPELLINGS = {
    "live": "live alive living l a",
    "dead": "dead died snag d downed lostpresumeddead lostburned lostherbivory",
    "cut": "cut harvested harvest removed felled stump c",
    "lost": "lost missing notfound lostfateunknown losttagdamaged nolongerqualifies",
    "skip": "skip",
}
STATUSES = {word: status for status, words in _SPELLINGS.items() for word in words.split()}
STATUSES |= dict.fromkeys(["standingdead", "deadstanding"], "dead")
_FIA = {"0": "lost", "1": "live", "2": "dead", "3": "cut"}
_OF_THE_DEAD = {
    "standing",
    "down",
    "downed",
    "fallen",
    "broken",
    "bole",
    "snag",
    "stem",
    "tree",
    "and",
    "leaning",
}
_DOUBTS = {"or", "not", "cut", "harvested", "removed", "felled", "missing"}
_CHOICES = "live, dead, cut, lost or skip"

# Columns of yes and no: what each answer means.
YES_NO_COLUMNS = dict.fromkeys(
    ["live", "alive", "living", "is_live", "is_alive", "survived"], ("live", "dead")
)
YES_NO_COLUMNS |= dict.fromkeys(["dead", "is_dead", "snag", "is_snag"], ("dead", "live"))


def meaning(text: str) -> str | None:
    """The status that a word or a phrase states, such as "Live, insect damaged" or "Dead, broken bole"."""
    if (status := STATUSES.get(cells.key(text))) or "?" in text:
        return status
    words = cells.normalise(text).split("_")
    if words[0] in ("live", "alive", "living") and not _DOUBTS.intersection(words) and words[1:] != ["dead"]:
        return "live"
    return "dead" if set(words) - _OF_THE_DEAD == {"dead"} else None


def status_words(options: ReadOptions) -> dict[str, str]:
    """The user's own codes."""
    words = {}
    for code, status in options.status.items():
        if cells.key(str(status)) not in STATUSES:
            raise InputError(f"--status {code}={status}: a status is {_CHOICES}.")
        words[code_key(str(code))] = STATUSES[cells.key(status)]
    return words


def code_key(text: str) -> str:
    """A status code without its case and spacing. -1 is not 1, and + is not *."""
    text = re.sub(r"\.0$", "", text)
    return cells.key(text) if re.search(r"[^\W\d_]", text) else text


def _column(table: Table) -> tuple[str | None, Mapping[str, str]]:
    """The status column, by its name or else by its words, and the codes that its name explains."""
    if col := table.take("status", *columns.STATUS):
        return col, _FIA if col == "statuscd" else {}
    found: list[tuple[str, str, Mapping[str, str]]] = []
    for name, (yes, no) in YES_NO_COLUMNS.items():
        if col := table.find(name):
            codes = {word: yes if said else no for word, said in columns.YES_NO.items()} | {"x": yes}
            texts = {code_key(text) for text in table.text(col, False)}
            # Crews mark the exceptions, and leave the other cells empty.
            if texts <= {*codes, ""} and (yes == "dead" or no in map(codes.get, texts) or "" not in texts):
                found.append((col, name, codes | ({"": no} if yes == "dead" else {})))
    for col in table.unread():
        texts = {text for text in table.column(col).texts if text}
        stated = len(texts) < 20 and all(len(text) > 1 and meaning(text) for text in texts)
        other_time = re.search(r"prev|prior|last|old|next|future|top|crown|\d", col)
        if stated and not other_time and {"live", "dead"} <= set(map(meaning, texts)):
            found.append((col, "status", {}))
    if len(found) != 1:
        return None, {}
    table.use(found[0][0], found[0][1])
    return found[0][0], found[0][2]


def are_crowns(letters: set[str]) -> bool:
    """Whether these capitals may be crown classes: dominant, codominant, intermediate and overtopped."""
    return bool(letters & {"C", "CD", "CO", "I", "O"}) and "live" not in map(meaning, letters)


def _guess(text: str) -> str:
    word = cells.key(text)
    return next(
        (STATUSES[each] for each in ("live", "alive", "dead") if word[1:] and each.startswith(word)), OPEN
    )


def offers(texts: list[str]) -> list[Answer]:
    """A line for each code that needs explaining."""
    return [Answer("status", text, _guess(text), _CHOICES) for text in texts[:100] if not meaning(text)]


def read_status(
    table: Table, options: ReadOptions, known: Mapping[str, str]
) -> tuple[np.ndarray, str | None, dict[str, str]]:
    """live, dead, cut, lost or skip, "" where the cell is empty; the column; and what each code became.

    `known` are the layout's codes.
    """
    own = status_words(options)
    col, codes = _column(table)
    if col is None:
        return np.full(len(table), "live", dtype=object), None, {}
    words, texts = {**known, **codes, **own}, table.column(col).texts
    letters = {text.upper() for text in texts}
    # Among crown classes, or in the series A, B, C, D, the letters do not mean cut and dead.
    doubtful = ("c", "d") if not known and (are_crowns(letters) or letters >= set("ABC")) else ()

    def read(text: str) -> str:
        if text.casefold() in cells.MISSING_TEXT:
            return own.get(code_key(text)) or words.get("", "")
        return words.get(code_key(text)) or (None if code_key(text) in doubtful else meaning(text)) or OPEN

    status, became = table.parse(col, read), {text: read(text) for text in sorted(texts)}
    if unknown := [text for text, each in became.items() if each == OPEN]:
        flags = " ".join(f"--status '{text}=STATUS'" for text in unknown[:12])
        taken = [f"{text} as {each}" for text, each in became.items() if len(text) == 1 and each != OPEN]
        problem = (
            f"these statuses are unknown: {listing(map(repr, unknown), 12)}. Say what each means with "
            f"{flags}, where STATUS is {_CHOICES}"
        )
        if set(doubtful) & set(map(code_key, unknown)):
            problem += ". Here C and D may be classes of live trees, such as codominant and dominant"
        raise ask(
            table.error(
                int((status == OPEN).argmax()),
                col,
                problem + (f". jfm takes {listing(taken, 12)}" * bool(taken)),
            ),
            *(Answer("status", text, _guess(text), _CHOICES) for text in unknown[:100]),
        )
    return status, col, {text: each or "live" for text, each in became.items()}


def warn_of_culls(table: Table, col: str, trees: pd.DataFrame, options: ReadOptions) -> None:
    """Warn where C was read as cut, though the tree was measured and no earlier visit saw it."""
    if (
        "c" in status_words(options)
        or not (marked := table.column(col).where(lambda x: x.upper() == "C")).any()
    ):
        return
    first = ~(trees["year"] > trees.groupby("plot")["year"].transform("min"))
    if (culls := marked & first & (trees["dbh_cm"] > 0) & (trees["status"] == "cut")).any():
        warn(
            f"{table.name}: C is read as cut, though {culls.sum():,} such trees have a diameter at their "
            "plot's first visit. If C means cull give --status C=live, and else --status C=cut."
        )
