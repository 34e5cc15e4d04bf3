"""Species as people write them: field codes, shrubs and vines, a table of one's own, and all the rest."""

import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import resources

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.io.inventory import columns, species
from jfm.io.inventory.questions import OPEN, Answer, ask
from jfm.io.inventory.taxonomy import world_genera
from jfm.io.tables import cells
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table, listing

SKIP, ALL_OTHERS = "skip", "*"
_OTHER_HARDWOOD, _UNKNOWN = "998", "999"
# Crews use these for other trees than FVS does: BE for beech, WB for white birch, HM for hard maple.
_DOUBTFUL = "AS BA BB BE BH BL BM BP BR BW CA CH HA HM LP MA PC PI PO PP SA SC SD SP SS ST SW WB WH WL"
_CODES = (
    "code",
    "sp",
    "spcode",
    "species_code",
    "mnemonic",
    "symbol",
    "abbreviation",
    "taxon_id",
    "spp",
    "species",
)
_NAMES = ("spcd", "fia_code", "scientific_name", "latin", "latin_name", "species_name", "name", "common_name")
LOOKUP_COLUMNS = (*_CODES, *_NAMES, "genus")


@cache
def _shrubs() -> dict[str, str]:
    """Each name's key, and each genus's, to the Latin name. They count as their genus or as hardwoods."""
    with (resources.files("jfm") / "data" / "shrubs.csv").open(encoding="utf-8") as file:
        rows = pd.read_csv(file, comment="#", keep_default_na=False).to_numpy()
    names = {cells.key(name): latin for latin, common in rows for name in [latin, *common.split("|")] if name}
    return {latin.split()[0].lower(): latin.split()[0] for latin, _ in rows} | names


@cache
def _field_codes() -> dict[str, dict[str, str]]:
    """ACRU, ACERUB, ACERRUBR and A. rubrum, to the Latin names that they may stand for and their codes."""
    found: dict[str, dict[str, str]] = {}
    shrubs = [(latin, by_latin_name(latin) or "") for latin in set(_shrubs().values()) if " " in latin]
    for latin, code in [*species.latin_names(), *sorted(shrubs)]:
        genus, epithet = latin.lower().replace(" x ", " ").replace("spp.", "sp").split()[:2]
        for short in {genus[:size] + epithet[:size] for size in (2, 3, 4)} | {f"{genus[0]} {epithet}"}:
            if code == _OTHER_HARDWOOD or code not in found.setdefault(short, {}).values():
                found.setdefault(short, {})[latin] = code
    return found


def _of_a_shrub(name: str) -> str | None:
    parts = species.binomial(_shrubs().get(cells.key(name), name))
    if parts is None or cells.key(" ".join(parts).removesuffix("spp.")) not in _shrubs():
        return None
    whole = " ".join(parts)
    unknown = "299" if species.is_conifer(parts[0]) else _OTHER_HARDWOOD
    return species.find_code(whole) or species.genus_code(whole) or unknown


def by_latin_name(name: str) -> str | None:
    """The code of any tree's name, or of a shrub's or a vine's."""
    if code := species.find_code(name) or _of_a_shrub(name):
        return code
    parts = species.binomial(name)
    # One word may also be a field code, such as PISA.
    if parts is None or (name.isalpha() and parts[0] not in species.genera() and _candidates(name)):
        return None
    return species.latin_code(name, parts[0].lower() in _shrubs())


def _doubt(code: str, name: str) -> tuple[str, str] | None:
    """What the user should know of a name that FIA's table lacks."""
    if not species.is_latin(code):
        return ("their genus or as other hardwoods", name) if _of_a_shrub(name) else None
    genus, epithet = code.split()
    if (known := world_genera().get(genus)) is None:
        return "hardwoods of a genus that jfm does not know", name
    # The endings -i and -ii are both in use.
    spelt = {epithet, epithet.removesuffix("i"), epithet + "i"} & known.species.keys()
    near = not spelt and difflib.get_close_matches(epithet, known.species, 1, 0.9)
    return ("species of their own", f"{name} (much like {genus} {near[0]})") if near else None


def _is_genus(word: str) -> bool:
    return word in species.genera() or word in world_genera()


def _candidates(text: str) -> dict[str, str]:
    if match := re.fullmatch(r"([A-Z])[. ]+([a-z]{3,})", text):
        return _field_codes().get(f"{match[1].lower()} {match[2]}", {})
    if (match := re.fullmatch(r"([a-z]{4}|[a-z]{6}|[a-z]{8})(\d{0,2})", text.lower())) is None:
        return {}
    found = _field_codes().get(match[1], {})
    if match[2]:  # a PLANTS symbol, so not that of a species whose symbol is another
        found = {
            latin: code
            for latin, code in found.items()
            if code == _OTHER_HARDWOOD or not species.symbol(code)
        }
    return {latin: code for latin, code in found.items() if not species.is_tropical(code)} or found


def with_genus(table: Table, col: str, own: Iterable[str] = ()) -> Column:
    """The column of species, with the genus in front where it holds only the epithet."""
    if (genus := table.find("genus")) is None or genus == col:
        return table.column(col)
    table.use(genus, "genus")
    kept = set(own)

    def join(first: str, second: str) -> str:
        if second.casefold() in cells.MISSING_TEXT:
            return first
        code, word = (
            species.find_code(second),
            re.fullmatch(r"[a-z][a-z-]+\.?( (var|ssp|subsp)\b.*)?", second.lower()),
        )
        is_code = (len(second) <= 6 and second[:2].lower() == first[:2].lower()) or (
            len(second) == 2 and second != "sp"
        )
        if not first or not word or second.casefold() in kept:
            return second
        if species.find_code(f"{first} {second}"):
            return f"{first} {second}"
        return second if code or is_code else f"{first.capitalize()} {second.lower()}"

    codes, pairs = pd.MultiIndex.from_arrays(
        [table.text(genus, False), table.column(col).values()]
    ).factorize()
    return Column(codes, [join(*pair) for pair in pairs])


def read_lookup(table: Table) -> dict[str, str]:
    """A table of one's own codes: each to the first of its row's names that jfm knows."""
    epithet = table.find("species", "species_name", "epithet") if table.find("genus") else None
    key = next((col for name in _CODES if (col := table.find(name)) and col != epithet), table.columns[0])
    table.use(key, "code")
    others = [col for name in (*_NAMES, "species") if (col := table.find(name)) and col not in (key, epithet)]
    others = others or ([] if epithet else [col for col in table.columns if col != key][:1])
    names = [table.text(col, False) for col in others]
    names += [with_genus(table, epithet).values()] if epithet else []
    if not names:
        table.require("scientific_name")
    for col in [*others, *filter(None, [epithet])]:
        table.use(col, "species")
    found: dict[str, str] = {}
    for index, (code, *row) in enumerate(zip(table.text(key, False), *names, strict=True)):
        filled = [name for name in row if name]
        known = [name for name in filled if species.find_code(name)] or [
            x for x in filled if by_latin_name(x)
        ]
        if code and filled:
            name = (known or filled)[0]
            before = found.setdefault(code.casefold(), name)
            if before != name and by_latin_name(before) != by_latin_name(name):
                raise table.error(index, key, f"{code} is both {before} and {name}. Keep one")
    return found


class Names:
    """Reads the species of one table. The user's own codes come first, then groups, then the known names."""

    def __init__(
        self,
        groups: Iterable[str],
        aliases: Mapping[str, str | int],
        lookup: Mapping[str, str],
        eastern: bool,
    ) -> None:
        """`eastern` says that two-letter codes are those of FVS's eastern variants."""
        self.groups = {cells.as_text(name).casefold(): name for name in (*species.PAPER_GROUPS, *groups)}
        self.own = {cells.as_text(code).casefold(): cells.as_text(name) for code, name in aliases.items()}
        self.lookup, self.eastern = lookup, eastern

    def _stated(self, name: str) -> str | None:
        if name.casefold() in cells.MISSING_TEXT:
            return ""
        if not name.strip("?"):
            return _UNKNOWN
        return (
            SKIP if name.casefold() == SKIP else self.groups.get(name.casefold()) or species.find_code(name)
        )

    def _texts(self, table: Table, col: str) -> Column:
        """Each row's species as written. Where a cell is only a code, another column may spell it out."""
        column = with_genus(table, col, [*self.own, *self.lookup, *self.groups])

        def is_weak(text: str) -> bool:
            explained = text.casefold() in self.own or text.casefold() in self.lookup
            return not explained and (not self._stated(text) or re.fullmatch("[A-Za-z]{4}", text) is not None)

        for other in dict.fromkeys(filter(None, map(table.find, columns.SPECIES))):
            if other != col and (weak := column.where(is_weak)).any():
                names = with_genus(table, other)
                better = weak & names.where(lambda text: len(text) > 6 and by_latin_name(text))
                if better.any():
                    table.use(other, "scientific_name")
                    column = Column.of(np.where(better, names.values(), column.values()))
        return column

    def _resolve(self, texts: list[str]) -> tuple[dict[str, str | None], dict[str, list[str]]]:
        """Each text's code, or None; and the readings that the user should see, by their kind."""
        free = [
            text for text in texts if text.casefold() not in self.own and text.casefold() not in self.lookup
        ]
        short = {
            text.upper() for text in free if re.fullmatch("[A-Za-z]{2}", text) and self._stated(text) is None
        }
        fvs = short <= species.fvs_codes().keys()
        plants = any(re.fullmatch(r"[A-Z]{4,5}\d+", text) for text in free)
        field = any(re.fullmatch("[A-Za-z]{4}", x) and not self._stated(x) and _candidates(x) for x in free)
        # Among Latin names, and where the user says so, a genus need not be a known one.
        names = {self.lookup.get(text.casefold(), text) for text in texts}
        latin_ones = [x for x in names if (parts := species.binomial(x)) and " " in x and _is_genus(parts[0])]
        foreign = {*self.own.values(), *(names if 2 * len(latin_ones) > len(names) else ())}
        codes: dict[str, str | None] = {}
        notes: dict[str, list[str]] = {}
        for text in texts:
            name = self.own.get(text.casefold()) or self.lookup.get(text.casefold(), text)
            code, note = self._stated(name), None
            two = species.fvs_codes().get(name.upper())
            if two and text in free and (self.eastern or short):
                code = two if self.eastern or (fvs and name.upper() not in _DOUBTFUL) else None
                note = None if self.eastern else ("FVS's eastern codes", f"{text} as {species.latin(two)}")
            elif (
                code
                and text in free
                and len(text) == 4
                and species.symbol(code) == text.upper()
                and not plants
            ):
                rivals = {
                    x: each
                    for x, each in _candidates(text).items()
                    if each != code and species.is_common(each)
                }
                reading = f"{text} as {species.latin(code)}"
                if len(rivals) == 1 and not species.is_common(code) and (field or text.islower()):
                    ((latin, code),) = rivals.items()
                    note = ("field codes", f"{text} as {latin} (PLANTS has {reading})")
                elif rivals:
                    note = ("PLANTS symbols", f"{reading} (as a field code it may be {' or '.join(rivals)})")
            elif (code is None and (code := by_latin_name(name))) or (
                code is None and name in foreign and (code := species.latin_code(name, True))
            ):
                note = _doubt(code, name)
            elif code is None and name != text and text.casefold() not in self.own:
                code = self._stated(text)
            elif code is None and text in free and len(found := _candidates(text)) == 1:
                ((latin, code),) = found.items()
                note = ("field codes", f"{text} as {latin}")
            if not code and ALL_OTHERS in self.own and text.casefold() not in self.own:
                rest = self.own[ALL_OTHERS]
                code, note = self._stated(rest) or by_latin_name(rest), (rest, text) if text else None
            codes[text] = code
            if code and note:
                notes.setdefault(note[0], []).append(note[1])
        return codes, notes

    def _offer(self, text: str) -> Answer:
        found = list(_candidates(text).items())
        if two := species.fvs_codes().get(text.upper()):
            return Answer("species", text, note=f"in FVS's eastern variants {species.latin(two)}")
        likely = [latin for latin, code in found if species.is_common(code)]
        note = " or ".join(latin for latin, _ in found) or species.close_matches(text).strip()
        sure = len(likely) == 1 and all(species.is_eastern(code) for _, code in found)
        return Answer("species", text, likely[0] if sure else OPEN, note)

    def read(self, table: Table, col: str, needed: np.ndarray | None = None) -> np.ndarray:
        """Codes and group names; "" where the cell is empty, and "skip". Only `needed` rows can fail."""
        table.use(col, "species")
        column = self._texts(table, col)
        codes, notes = self._resolve(list(dict.fromkeys(column.texts)))
        unknown = column.where(lambda text: codes[text] is None) & (True if needed is None else needed)
        if unknown.any():
            texts = list(dict.fromkeys(column.values()[unknown]))
            offers = [self._offer(text) for text in texts[:300]]
            first = self.own.get(texts[0].casefold()) or self.lookup.get(texts[0].casefold(), texts[0])
            hint = f" It may be {offers[0].note}." if _candidates(first) else species.close_matches(first)
            others = f" Also unknown: {listing(texts[1:], 30)}." if texts[1:] else ""
            two = any(text.upper() in species.fvs_codes() for text in texts)
            problem = (
                f"the species {first!r} is unknown or ambiguous.{'' if len(first) < 3 else hint}{others} Say "
                f"what it is with --species '{texts[0]}=NAME', or give --species-table FILE; --species "
                "'*=NAME' takes all that are left"
                + (
                    ". If the two-letter codes are FVS's eastern ones, give --set variant=VARIANT (CS, LS, "
                    "NE or SN)"
                    if two
                    else ""
                )
            )
            rest = Answer("species", ALL_OTHERS, note="all that are left: a name such as unknown, or skip")
            raise ask(table.error(int(unknown.argmax()), col, problem), *offers, rest)
        for kind, readings in notes.items():
            warn(f"{table.name}: read as {kind}: {listing(readings, 25)}. If wrong, give --species.")
        return np.array([codes[text] or "" for text in column.texts], dtype=object)[column.codes]
