"""What one cell means: text, a number, an id or a date. A cell that means none raises ValueError."""

import calendar
import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n"})
MISSING = MISSING_TEXT | {".", "-", "--", "–", "—", "?", "none", "missing", "n.a.", "nd", "n.d."}
ROUNDED = (
    "the id {} has been rounded, as spreadsheets do to long numbers. "
    "Export it again from the original, with the column as text"
)
_SENTINELS = (-999.0, -9999.0)

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_POINT = re.compile(r"[+-]?(\d*\.\d+([eE][+-]?\d+)?|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)")
_COMMA = re.compile(r"[+-]?(\d*,\d+([eE][+-]?\d+)?|[1-9]\d{0,2}(\.\d{3})+(,\d*)?)")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?")
_EXPONENT = re.compile(r"\d(?:[.,](\d+))?[eE]\+(\d{1,3})")
_GROUPED_ID = re.compile(r"[1-9]\d{0,2}([, .])\d{3}(\1\d{3}){2,}")

_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"[T ]\d{1,2}:\d{2}.*$")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})|(\d{4})()(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})")


def as_text(value: Any) -> str:
    """A cell of any type as trimmed text. Whole numbers lose their point, so that ids survive."""
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", value)).split())
        value = value.strip()
        return value[1:] if value[:2] in ("'=", "'+", "'-", "'@") else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value)


def normalise(name: str) -> str:
    """A header as a name: "DBH (cm)" is dbh_cm, and "Trees/ha" is trees_per_ha."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("/", " per ").replace("%", " pct ")
    return re.sub(r"[\W_]+", "_", name).strip("_")


def words(header: str) -> list[str]:
    """The words of a header, in lower case: PlotSize and "plot size" both have plot and size."""
    return normalise(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)).replace("_", " ").split()


def key(name: str) -> str:
    """What two spellings of one name share: TreesPerHa is trees_per_ha."""
    return normalise(name).replace("_", "")


def _tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return re.sub("[ '’]", "", text) if _SPACED.fullmatch(text) else text


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove. 12,5 proves a comma; 1,234 proves nothing."""
    marks = set()
    for text in map(_tidy, texts):
        if not _EITHER.fullmatch(text):
            marks |= {mark for mark, form in (("point", _POINT), ("comma", _COMMA)) if form.fullmatch(text)}
    return marks


def is_ambiguous(text: str) -> bool:
    return _EITHER.fullmatch(_tidy(text)) is not None


def number(text: str, decimal: str | None, unit: str = "") -> float:
    """The number in a cell, or NaN if it is missing. `unit` is the one that may be typed beside it."""
    if text.casefold() in MISSING:
        return math.nan
    plain = _tidy(text)
    if unit and plain[-1] not in "0123456789":
        plain = _tidy(re.sub(rf"\s*°?{re.escape(unit)}\.?$", "", plain, flags=re.IGNORECASE))
    if _EITHER.fullmatch(plain):
        if decimal is None:
            raise ValueError(
                f"{text!r} may be a decimal or thousands. Give --decimal point or --decimal comma"
            )
        comma = decimal == "comma"
    elif _PLAIN.fullmatch(plain) or _POINT.fullmatch(plain):
        comma = False
    elif _COMMA.fullmatch(plain):
        comma = True
    else:
        raise ValueError(f"{text!r} is not a number. Write the number alone")
    value = float(plain.replace(".", "").replace(",", ".") if comma else plain.replace(",", ""))
    if math.isinf(value):
        raise ValueError(f"{text!r} is too large a number. Correct it")
    return math.nan if value in _SENTINELS else value


def is_number(text: str) -> bool:
    try:
        return not math.isnan(number(text, "point"))
    except ValueError:
        return False


def identifier(text: str) -> str:
    """An id as written, but for what a spreadsheet did to it, which is undone if no digit was lost."""
    if text.isdigit():
        return text
    if _GROUPED_ID.fullmatch(text):
        return re.sub(r"\D", "", text)
    if match := _EXPONENT.fullmatch(text):
        digits, power = len(match[1] or ""), int(match[2])
        if power >= 15 or (power >= 6 and digits < power):
            raise ValueError(ROUNDED.format(text))
        value = Decimal(text.replace(",", "."))
        return str(int(value)) if value == int(value) else text
    return text


def date_orders(texts: Iterable[str]) -> set[str]:
    """The orders that these cells prove: 31/01/2024 and any date with dots are day first."""
    orders = set()
    for text in texts:
        if match := _YEAR_LAST.fullmatch(_TIME.sub("", text)):
            if int(match[3]) > 12:
                orders.add("mdy")
            elif int(match[1]) > 12 or match[2] == ".":
                orders.add("dmy")
    return orders


def full_year(text: str) -> int:
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 50 else 1900)


def _date_parts(text: str, order: str | None) -> tuple[int, int, int] | None:
    if match := _YEAR_FIRST.fullmatch(text):
        year, _, month, day = (part for part in match.groups() if part is not None)
        return int(year), int(month), int(day)
    if match := re.fullmatch(r"(\d{4})-(\d\d)", text):
        return int(match[1]), int(match[2]), 15
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if order is None and first != second:
            raise ValueError(f"{text!r} may be day or month first. Give --date-order dmy or --date-order mdy")
        return (
            (full_year(match[4]), second, first) if order == "dmy" else (full_year(match[4]), first, second)
        )
    letters, digits = re.findall("[a-z]{3,}", text.lower()), re.findall(r"\d+", text)
    months = [i for i, name in enumerate(_MONTHS.split(), 1) if letters and name.startswith(letters[-1])]
    if months and len(digits) == 2:
        day, year = sorted(digits, key=lambda part: len(part) == 4)
        return full_year(year), months[0], int(day)
    if months and len(digits) == 1 and len(digits[0]) == 4:
        return int(digits[0]), months[0], 15
    return None


def year(text: str, decimal: str | None, order: str | None) -> float:
    """A year, a date or a spreadsheet's day number as a decimal year: 1 January 2020 is 2020.0."""
    parts = _date_parts(_TIME.sub("", _tidy(text)), order)
    if parts is None and is_ambiguous(text) and decimal is None:
        return number(text, decimal)
    try:
        if parts is not None:
            date = dt.date(*parts)
        elif 10_000 <= (value := number(text, decimal)) < 80_000:
            date = dt.date(1899, 12, 30) + dt.timedelta(days=int(value))
        elif abs(value) >= 10_000:
            raise ValueError
        else:
            return value
    except ValueError:
        raise ValueError(f"{text!r} is not a year or a date. Write it like 2019 or 2019-06-30") from None
    return date.year + (date.timetuple().tm_yday - 1) / (365 + calendar.isleap(date.year))
