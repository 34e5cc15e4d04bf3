"""Species by FIA code, PLANTS symbol, or scientific or common name."""

import difflib
import re
from collections.abc import Iterable
from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.io.tables import cells

PAPER_GROUPS = ("QQ", "QL", "JD", "SD", "GS", "FG", "OA")
_FIRST_HARDWOOD_CODE = 300
# Trees of the West that the eastern variants of FVS have a symbol for, and eastern ones that they lack.
_WESTERN = (
    "15 51 58 59 63 66 69 96 106 114 122 135 202 321 322 374 606 748 749 757 803 810 814 829 843 846 847"
)
_EASTERN = "923"
_SHARED_NAMES = {"ironwood": ["eastern hophornbeam", "American hornbeam", "desert ironwood"]}


@cache
def _table() -> pd.DataFrame:
    with (resources.files("jfm") / "data" / "species.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#", dtype={"code": str, "softwood": bool}, keep_default_na=False)
    return table.assign(genus=table["scientific_name"].str.split().str[0]).set_index("code")


def species_table() -> pd.DataFrame:
    """The known species, indexed by FIA code as text.

    Columns: common_name, genus, scientific_name, softwood, jenkins_group, plants_symbol, and `group`, the
    species' group in Table A1 of Ma (2016).
    """
    columns = [
        "common_name",
        "genus",
        "scientific_name",
        "softwood",
        "jenkins_group",
        "group",
        "plants_symbol",
    ]
    return _table()[columns].copy()


def _key(name: str) -> str:
    """A species' name in the form in which it is looked up.

    Spaces and hyphens vary (blackgum, black gum), and "Carya spp." is "Carya".
    """
    return cells.key(re.sub(r"\b(spp?|species|x)\b\.?|×", "", name.replace("_", " "), flags=re.IGNORECASE))


@cache
def _names() -> dict[str, tuple[str, str]]:
    """Each name's key to its code and its spelling. Own names outrank synonyms, and synonyms genera."""
    table = _table()
    entries = [(code, name) for code, row in table["synonyms"].items() for name in row.split("|")]
    for column in ("common_name", "scientific_name", "plants_symbol"):
        entries += table[column].items()
    entries.sort(key=lambda entry: not entry[1].endswith("spp."))
    return {_key(name): (code, name) for code, name in entries if name}


@cache
def fvs_codes() -> dict[str, str]:
    """The two-letter codes that the eastern variants of the Forest Vegetation Simulator share."""
    return {short: code for code, row in _table()["fvs_codes"].items() for short in row.split("|") if short}


@cache
def latin_names() -> list[tuple[str, str]]:
    """Each Latin name of a species or a genus, and its code. A variety gives way to its species."""
    table = _table()
    names = [(name, code) for code, name in table["scientific_name"].items()]
    names += [
        (name, code)
        for code, row in table["synonyms"].items()
        for name in row.split("|")
        if name.split(" ")[0] in genera()
    ]
    return [(name, code) for name, code in names if len(name.split()) == 2 and not name.startswith("Tree ")]


@cache
def genera() -> dict[str, list[str]]:
    """Each genus's epithets."""
    found: dict[str, list[str]] = {}
    for genus, epithet, *_ in map(str.split, _table()["scientific_name"]):
        found.setdefault(genus, []).append(epithet)
    return {genus: epithets for genus, epithets in found.items() if genus != "Tree"}


def latin(code: str) -> str:
    return _table()["scientific_name"].get(code, code)


def symbol(code: str) -> str:
    return _table()["plants_symbol"].get(code, "")


def is_conifer(genus: str) -> bool:
    return bool(_table()["softwood"][_table()["genus"] == genus].any())


def is_common(code: str) -> bool:
    """Whether an eastern variant of FVS models the species by name."""
    return bool(_table()["fvs_codes"].get(code)) and not latin(code).endswith("spp.") and int(code) < 998


def is_tropical(code: str) -> bool:
    return 852 <= int(code) <= 897 or 906 <= int(code) <= 915


def is_eastern(code: str) -> bool:
    """Whether the species grows wild in the eastern United States. Groups and unknown codes count as such."""
    known = code in _table().index
    return not known or code == _EASTERN or (bool(symbol(code)) and code not in _WESTERN.split())


def find_code(name: str) -> str | None:
    """The FIA code of a name. Any number of up to four digits is taken as a code, known or not."""
    if match := re.fullmatch(r"0*([1-9]\d{0,3})([.,]0{1,2})?", name):
        return match[1]
    if cells.is_number(name):
        value = cells.number(name, "point")
        return str(int(value)) if value.is_integer() and 0 < value < 10_000 and "e" in name.lower() else None
    spellings = [name]
    if match := re.fullmatch(r"([^,]+),([^,]+)", name):
        spellings.append(f"{match[2]} {match[1]}")  # "oak, white"
    if match := re.match(r"([A-Z][a-z]+ [a-z-]+) (\(?[A-Z]|var\b|ssp\b|subsp\b)", name):
        spellings.append(match[1])  # without its author or variety
    return next((_names()[key][0] for key in map(_key, spellings) if key in _names()), None)


def close_matches(name: str) -> str:
    """A question that offers the nearest known names, or "" if none is near."""
    near = _SHARED_NAMES.get(_key(name)) or difflib.get_close_matches(_key(name), _names(), n=3, cutoff=0.7)
    close = [_names().get(key) or _names()[_key(key)] for key in near]
    offers = [f"{spelling} ({_table().at[code, 'common_name']}, {code})" for code, spelling in close]
    offers = [re.sub(r"^(.*) \(\1, ", r"\1 (", offer) for offer in offers]
    return f" Did you mean {' or '.join(offers)}?" if offers else ""


def lookup(names: Iterable[str | int] | str | int) -> np.ndarray:
    """FIA codes, as text, for codes, PLANTS symbols, and scientific or common names."""
    texts = [cells.as_text(name) for name in ([names] if isinstance(names, str | int) else names)]
    codes = {text: find_code(text) for text in dict.fromkeys(texts)}
    for text, code in codes.items():
        if code is None:
            raise InputError(f"The species {text!r} is unknown.{close_matches(text)} Give its FIA code.")
    return np.array([codes[text] for text in texts], dtype=object)


def paper_group(codes: Iterable[str | int]) -> np.ndarray:
    """The group in Ma (2016) of each FIA code. A group's name stands for itself, be it the paper's or not."""
    places, distinct = pd.factorize(np.array(list(codes), dtype=object))
    known = _table()["group"]

    def group(code: str) -> str:
        if not code.isdigit():
            return code
        return known.get(str(int(code)), "GS" if int(code) < _FIRST_HARDWOOD_CODE else "OA")

    return np.array([group(cells.as_text(code)) for code in distinct], dtype=object)[places]
