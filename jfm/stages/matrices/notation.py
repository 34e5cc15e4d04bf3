"""Matrices as other programs write them: their row and column labels, and MATLAB's, Python's and R's code."""

import re
from collections.abc import Sequence
from math import isqrt

import numpy as np

from jfm.errors import InputError

_NUMBERED = re.compile(r"\[?,?(?:v|x|var|col|column|row)?[ _.]?(\d+),?\]?", re.IGNORECASE)

_START = re.compile(r"\s*(?:[\w.]+\s*(?:=|<-)\s*)?(?=\[[\s\[]*[-+.\d]|(?:matrix|structure)\s*\()")
_VECTOR = re.compile(r"\bc\(([^()]*)\)")
_QUOTED = r'"(?:[^"\\]|\\.)*"|' + r"'[^']*'"
_DIMNAMES = re.compile(rf"\bc\(((?:\s*(?:{_QUOTED})\s*,?)+)\s*\)")


def are_numbers(names: Sequence[str]) -> bool:
    """Whether names only count, from 0 or 1, as in 1, V1, X1, Var1 or [,1]."""
    found = [int(match[1]) if (match := _NUMBERED.fullmatch(name)) else -1 for name in names]
    return found in (list(range(len(names))), list(range(1, len(names) + 1)))


def _bare(name: str) -> str:
    """What R's make.names keeps: it turns punctuation into dots, and may put an X in front."""
    return re.sub(r"[\W_]", "", name.casefold()).removeprefix("x")


def match_labels(header: Sequence[str], rows: Sequence[str]) -> tuple[list[str], list[int]] | None:
    """The stages in the header's order, and the row of each. None if the two name different things."""
    in_order = list(range(len(header)))
    for spell in (str.casefold, _bare):
        across, down = list(map(spell, header)), list(map(spell, rows))
        if across == down or (len(set(down)) == len(down) and sorted(across) == sorted(down)):
            order = in_order if across == down else [down.index(name) for name in across]
            return list(header) if spell is str.casefold else [rows[place] for place in order], order
    if are_numbers(rows) or not any(rows):
        return list(header), in_order
    return (list(rows), in_order) if are_numbers(header) else None


def _code(text: str) -> str:
    return re.sub(r"^\s*[%#].*\n", "", text, flags=re.MULTILINE).strip()


def is_notation(text: str) -> bool:
    code = _code(text)
    found = _START.match(code)
    # A table's header may start like a matrix, as with the size classes [0,5] and (5,10].
    if not found or not re.search(r"[\])]\s*;?$", code):
        return False
    return not re.search(r"\][^\s,;\]]|\],\s*[-+.\d(]", re.sub(_QUOTED, "", code))


def _numbers(text: str, name: str) -> list[float]:
    values = []
    for word in text.replace(",", " ").split():
        try:
            top, _, bottom = word.removesuffix("L").partition("/")
            values.append(float(top) / float(bottom or 1))
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{name}: {word!r} is not a number. Write each rate as one.") from None
    return values


def _from_r(code: str, name: str) -> tuple[list[list[str]], np.ndarray]:
    vector = _VECTOR.search(code)
    values = _numbers(vector[1], name) if vector else []
    size, rest = isqrt(len(values)), code[vector.end() if vector else 0 :]
    settings = re.sub(_QUOTED, "", rest)
    stated = {int(x) for x in re.findall(r"\b\d+(?=L?\b)", settings)}
    if not values or size**2 != len(values) or not stated <= {size}:
        raise InputError(f"{name} is not a square matrix of {len(values)} numbers. Check its size.")
    entries = np.reshape(values, (size, size))
    labels = [[word[1:-1] for word in re.findall(_QUOTED, each)] for each in _DIMNAMES.findall(rest)]
    by_row = re.search(r"\b(T|TRUE)\b", settings)
    return [each for each in labels if len(each) == size], entries if by_row else entries.T


def parse_notation(text: str, name: str) -> tuple[list[str] | None, np.ndarray]:
    """The stages, if they are named, and the entries."""
    code = _START.sub("", _code(text), count=1) if is_notation(text) else ""
    if not code:
        raise InputError(f"{name} is no matrix. Write it like [0.3 0.5; 0.2 0.8], or give a table's path.")
    if not code.startswith("["):
        labels, entries = _from_r(code, name)
        if len(labels) == 2 and labels[0] != labels[1] and sorted(labels[0]) == sorted(labels[1]):
            entries = entries[[labels[0].index(stage) for stage in labels[1]]]
        return labels[-1] if labels else None, entries
    code = re.sub(r"\.\.\..*\n", " ", re.sub("%.*", "", code))
    lines = re.split(r"\]" if code.count("[") > 1 else r"[;\n]", code)
    rows = [row for line in lines if (row := _numbers(re.sub(r"[\[\];]", " ", line), name))]
    for place, row in enumerate(rows, 1):
        if len(row) != len(rows):
            raise InputError(
                f"{name} has {len(rows)} rows, and {len(row)} numbers in row {place}. A matrix is square: "
                "end each row with a semicolon."
            )
    return None, np.array(rows)
