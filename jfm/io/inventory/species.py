"""Species by FIA code, PLANTS symbol, or scientific or common name.

A species' code is FIA's number, as text. A species that FIA's table lacks has its Latin name as its code.
"""

import difflib
import re
from collections.abc import Iterable
from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.io.inventory.taxonomy import world_genera
from jfm.io.tables import cells

PAPER_GROUPS = ("QQ", "QL", "JD", "SD", "GS", "FG", "OA")
_FIRST_HARDWOOD_CODE = 300
# Trees of the West that the eastern variants of FVS have a symbol for, and eastern ones that they lack.
_WESTERN = (
    "15 51 58 59 63 66 69 96 106 114 122 135 202 321 322 374 606 748 749 757 803 810 814 829 843 846 847"
)
_EASTERN = "923"
# A genus, and perhaps an epithet. What follows, such as an author or a variety, is dropped.
_BINOMIAL = re.compile(r"([A-Za-z][a-z]+)(?:[ _.]+(?:x |× ?|cf\.? |aff\.? )?([a-z-]+)(?:\b|(?<=sp)\d).*)?")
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


def is_latin(code: str) -> bool:
    """Whether a code is a Latin name. A group's name is one word."""
    return " " in code


def is_conifer(genus: str) -> bool:
    if genus in genera():
        return bool(_table()["softwood"][_table()["genus"] == genus].any())
    return genus in world_genera() and world_genera()[genus].conifer


def genus_of(code: str) -> str:
    return latin(code).split()[0] if is_latin(code) or code in _table().index else ""


def genus_code(code: str) -> str | None:
    """For a Latin name, FIA's code of its genus, if there is one."""
    return find_code(f"{genus_of(code)} spp.") if is_latin(code) and genus_of(code) in genera() else None


@cache
def stand_in(code: str) -> str:
    """The FIA code that stands for a Latin name in tables of eastern trees. Other codes stay."""
    if not is_latin(code):
        return code
    kin = _table().index[_table()["genus"] == genus_of(code)]
    return genus_code(code) or next(iter(kin), "299" if is_conifer(genus_of(code)) else "998")


def is_common(code: str) -> bool:
    """Whether an eastern variant of FVS models the species by name."""
    return bool(_table()["fvs_codes"].get(code)) and not latin(code).endswith("spp.") and int(code) < 998


def is_tropical(code: str) -> bool:
    return code.isdigit() and (852 <= int(code) <= 897 or 906 <= int(code) <= 915)


def is_eastern(code: str) -> bool:
    """Whether the species grows wild in the eastern United States. Groups and unknown codes count as such."""
    if code not in _table().index:
        return not is_latin(code)
    return code == _EASTERN or (bool(symbol(code)) and code not in _WESTERN.split())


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


def binomial(name: str) -> tuple[str, str] | None:
    """The genus and the epithet, which is "spp." where only the genus is given."""
    if (match := _BINOMIAL.fullmatch(name)) is None:
        return None
    return match[1].capitalize(), "spp." if match[2] in (None, "sp", "spp", "indet") else match[2]


@cache
def latin_code(name: str, any_genus: bool = False) -> str | None:
    """The code of a Latin name, or None if it is none or looks like a slip of the pen.

    Its genus must be known, unless `any_genus` says that the name is surely meant as Latin.
    """
    if (parts := binomial(name)) is None:
        return None
    (genus, epithet), whole = parts, " ".join(parts)
    if code := find_code(whole):
        return code if genus in genera() else None
    known = world_genera().get(genus)
    if known and epithet in known.species:
        return whole
    if known or genus in genera():
        return None if difflib.get_close_matches(epithet, genera().get(genus, []), 1, 0.8) else whole
    shaped = any_genus and name[0].isupper() and name != genus
    return whole if shaped and not difflib.get_close_matches(_key(whole), _names(), 1, 0.85) else None


def close_matches(name: str) -> str:
    """A question that offers the nearest known names, or "" if none is near."""
    near = _SHARED_NAMES.get(_key(name)) or difflib.get_close_matches(_key(name), _names(), n=3, cutoff=0.7)
    close = [_names().get(key) or _names()[_key(key)] for key in near]
    offers = [f"{spelling} ({_table().at[code, 'common_name']}, {code})" for code, spelling in close]
    offers = [re.sub(r"^(.*) \(\1, ", r"\1 (", offer) for offer in offers]
    return f" Did you mean {' or '.join(offers)}?" if offers else ""


def lookup(names: Iterable[str | int] | str | int) -> np.ndarray:
    """FIA codes, as text, for codes, PLANTS symbols, and scientific or common names.

    A species that FIA's table lacks keeps its Latin name.
    """
    texts = [cells.as_text(name) for name in ([names] if isinstance(names, str | int) else names)]
    codes = {text: find_code(text) or latin_code(text, True) for text in dict.fromkeys(texts)}
    for text, code in codes.items():
        if code is None:
            raise InputError(
                f"The species {text!r} is unknown.{close_matches(text)} Give its Latin name or its FIA code."
            )
    return np.array([codes[text] for text in texts], dtype=object)


def paper_group(codes: Iterable[str | int]) -> np.ndarray:
    """The group in Ma (2016) of each code. A group's name stands for itself, be it the paper's or not."""
    places, distinct = pd.factorize(np.array(list(codes), dtype=object))
    known = _table()["group"]

    def group(code: str) -> str:
        if not (code := stand_in(code)).isdigit():
            return code
        return known.get(str(int(code)), "GS" if int(code) < _FIRST_HARDWOOD_CODE else "OA")

    return np.array([group(cells.as_text(code)) for code in distinct], dtype=object)[places]
