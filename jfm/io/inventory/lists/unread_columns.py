"""The one check of the columns that were not read: could any of them change the result?

A column that looks like a site, a visit, a status or a tally stops the run. One that could be any of them,
and that jfm does not know to be harmless, gets a warning.
"""

import re
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.io.inventory import columns
from jfm.io.inventory.lists import statuses
from jfm.io.inventory.lists.counts import not_a_count
from jfm.io.inventory.lists.formats import FileFormat
from jfm.io.inventory.lists.visits import year_in
from jfm.io.inventory.questions import OPEN, Answer, Questions, ask
from jfm.io.inventory.records import SAME_SPECIES, basal_areas
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing

_WORDS = {
    "site": "site stand plot plt block unit transect location locality loc region compartment comp forest "
    "watershed catchment treatment trt parcel tract property owner ownership park preserve reserve county "
    "state district station area zone stratum woodlot cluster installation replicate rep study experiment "
    "place sitio parcela placette standort bestand",
    "part": "quadrat quad subplot subp point pt cell grid module",
    "visit": "year yr date census visit survey period time measurement meas remeasurement remeasure cycle "
    "event season campaign occasion round inventory inv sampling bout wave month jahr annee année ano año "
    "fecha datum",
    "status": "status stat live alive living dead death died mort mortality snag condition cond vigor vigour "
    "vitality health fate survival surv survived history decay cut harvest harvested removed stump estado "
    "vivo muerto zustand etat état",
    "tally": "count cnt tally freq frequency number num no nr n qty quantity abundance stems trees "
    "individuals total expansion expf exp ef factor multiplier weight wt density tpa tph anzahl nombre "
    "cantidad",
    "number": "number num no nr n",
    "area": "area acres acre ac hectares ha",
    "size": "dbh dia diam diameter",
    "harmless": "x y z gx gy lat lon long latitude longitude easting northing utm azimuth az bearing "
    "distance dist height ht hgt hom pom crown canopy age planted planting origin birth established index "
    "volume vol biomass agb carbon ba basal bark grade logs log defect cull damage lean note notes comment "
    "comments remark remarks observer observers crew recorder photo family genus species spp sp name common "
    "scientific latin taxon elevation elev slope aspect entry moved rebuilt uid uuid objectid fid row tag "
    "increment growth",
}
_FILLER = "(?:tree|stem|plot|study|sample|is|of|id|no|num|nr|name|code|cd|number|class)*"
_NAMES = {
    kind: re.compile(
        f"{_FILLER}(?:{'|'.join(words.split())}){_FILLER}" if kind != "harmless" else words.replace(" ", "|")
    )
    for kind, words in _WORDS.items()
}
_DATE = re.compile(
    r"(18|19|20)\d\d(\.\d+|[-/.]\d\d?([-/.]\d\d?)?([T ].*)?)?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
)
_DENSE = 80  # m²/ha: more suggests that several plots were added up
_OTHERS = {
    "status": "live, dead",
    "tally": "trees_per_ha, trees_per_acre, tree",
    "visit": "census",
    "site": "stand, subplot, stem, year",
}
_ROLES = {"status": "status", "tally": "count", "visit": "year", "site": "site"}


def _starts(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])


class _UnreadColumn:
    """A column that was not read, beside the trees that were."""

    def __init__(self, table: Table, col: str, trees: pd.DataFrame, visit: np.ndarray) -> None:
        self.trees, self.visit, self.roles = trees, visit, set(table.roles.values())
        column = table.column(col)
        filled = [None if text.casefold() in cells.MISSING else text for text in column.texts]
        self.code, texts = pd.factorize(np.array(filled, dtype=object)[column.codes])
        self.texts: list[str] = list(texts)
        self.words = cells.words(re.sub(r"\d+", "_", table.header(col).replace("#", " no ")))

    def named(self, kind: str) -> bool:
        return any(_NAMES[kind].fullmatch(word) for word in self.words)

    @cached_property
    def harmless(self) -> bool:
        words = [word for word in self.words if word != "name" or len(self.words) == 1]
        return any(_NAMES["harmless"].fullmatch(word) for word in words)

    @cached_property
    def numbers(self) -> np.ndarray | None:
        if not all(map(cells.is_number, self.texts)):
            return None
        return np.array([cells.number(text, "point") for text in self.texts])

    @cached_property
    def trivial(self) -> bool:
        """Whether it is 0 throughout, or 1."""
        return self.numbers is not None and set(self.numbers) in ({0}, {1})

    @cached_property
    def dates(self) -> bool:
        return all(_DATE.fullmatch(text) for text in self.texts)

    @cached_property
    def measured(self) -> bool:
        return self.numbers is not None and bool((self.numbers % 1 != 0).any())

    @cached_property
    def sizes(self) -> pd.Series:
        filled = self.code >= 0
        return pd.Series(self.code[filled]).groupby([self.visit[filled], self.code[filled]]).size()

    @cached_property
    def split(self) -> float:
        """The share of rows whose value is not the commonest of their visit."""
        return 1 - self.sizes.groupby(level=0).max().sum() / self.sizes.sum()

    def varies_in(self, groups: np.ndarray | pd.Series) -> bool:
        """Whether some group has several of its values, of which an empty cell is one."""
        return bool(pd.Series(self.code).groupby(np.asarray(groups)).nunique().max() > 1)

    @cached_property
    def serial(self) -> bool:
        """Whether it numbers or names the rows."""
        return self.sizes.max() == 1 and self.sizes.groupby(level=0).size().max() >= 8

    @cached_property
    def tagged(self) -> bool:
        return bool((self.trees["tree"] != "").any())

    @cached_property
    def repeats(self) -> tuple[int, int]:
        """How many tags recur within a visit, without this column and with it."""
        rows = pd.DataFrame({"visit": self.visit, "tag": self.trees["tree"], "code": self.code})
        rows = rows[rows["tag"] != ""]
        return int(rows.duplicated(["visit", "tag"]).sum()), int(rows.duplicated().sum())

    def status(self) -> str | None:
        if self.roles & {"status", *statuses.YES_NO_COLUMNS}:
            return None
        said = {statuses.meaning(text) for text in self.texts[:1000] if len(text) > 1}
        letters = {text.upper() for text in self.texts}
        if said & {"dead", "cut"} or (
            "D" in letters and letters & {"L", "A"} and letters <= set("LADMCGPHRSX")
        ):
            return "it says that some trees are dead or cut"
        # D is also a crown class, a grade, and the fourth of any series of letters.
        series = letters <= set("ABCDEFGH") and letters >= set("BC")
        if (
            letters & {"D", "DS", "SD"}
            and len(letters) <= 12
            and not (series or statuses.are_crowns(letters))
        ):
            other = self.harmless or self.named("site") or self.named("part") or self.named("visit")
            if not other and self.varies_in(self.visit):
                return "it has a code like D, which may mean dead"
        varies = len(np.unique(self.code)) > 1
        return "so says its name" if self.named("status") and varies and not self.harmless else None

    def tally(self) -> str | None:
        if self.numbers is None or self.harmless or self.numbers.min() < 0 or self.trivial:
            return None
        if "count" in self.roles or self.roles & set(columns.DENSITY.names):
            return None
        if any(self.named(kind) for kind in ("site", "part", "visit", "size")):
            return None
        words = [word for word in self.words if _NAMES["tally"].fullmatch(word)]
        # "No." may number anything, so its values must vary within a plot as counts do.
        plain = not all(map(_NAMES["number"].fullmatch, words)) or self.words[0] in ("no", "number", "n")
        if not (words and plain) and not self.split:
            return None
        values = np.append(self.numbers, np.nan)[self.code]
        if not_a_count(values, self.trees, 4 if words and plain else 2):
            return None
        if words:
            return "so says its name" if plain or np.nanmedian(values) < 100 else None
        rows = self.trees[["species", "dbh_cm"]].assign(visit=self.visit)
        once = not self.tagged and not rows.duplicated().any() and rows["dbh_cm"].nunique() < 0.7 * len(rows)
        whole = not self.measured and not self.serial and self.numbers.max() < 1000
        return "each species and diameter has one row, with a whole number" if once and whole else None

    def census(self) -> str | None:
        dates = self.dates
        if not self.split or self.harmless or self.named("status") or not (dates or self.named("visit")):
            return None
        if self.tagged and not self.repeats[0]:
            return None  # no tree was measured twice
        if dates or "month" in self.words:
            years = [year_in(text) or text[-2:] if dates else 0 for text in self.texts]
            by_code = dict(enumerate(years))
            pairs = self.sizes.index.to_frame(index=False).set_axis(["visit", "code"], axis=1)
            if not self.tagged and pairs["code"].map(by_code).groupby(pairs["visit"]).nunique().max() == 1:
                return None  # days of one season
        return "one plot has several of its values"

    def site(self) -> str | None:
        if self.measured or self.harmless or self.serial:
            return None
        if not self.split:
            return self._site_by_year()
        without, with_it = self.repeats
        if without > 0.1 * len(self.code) and with_it <= 0.1 * without:
            return "tags recur within a plot, and it tells them apart"
        if self.named("part"):
            if "plot" not in self.roles and self.trees["trees_per_ha"].isna().all():
                return "the list has no other column of plots"
            return "the plots are too dense without it" if self._basal_area() > _DENSE else None
        yes_or_no = all(len(text) > 1 and text.lower() in columns.YES_NO for text in self.texts)
        if "plot" not in self.roles and not yes_or_no and self._in_runs():
            return "the list has no other column of plots, and its values come in runs"
        if self.named("site") and self.split >= 0.02 and not yes_or_no:
            return "one plot has several of its values"
        return self._restarts()

    def _restarts(self) -> str | None:
        # A plot that comes again further down, each time under one value, is several plots.
        starts, changes = _starts(self.trees["plot"].to_numpy()), _starts(self.code)
        if not (changes & ~starts).any() and 1 < changes.sum() == len(self.texts) < starts.sum():
            return "the plot numbers start again where it changes"
        return None

    def _in_runs(self) -> bool:
        """Whether each value heads one run of rows in a visit, in a list not sorted by species or size."""
        runs = _starts(self.code) | _starts(self.visit)
        if runs.sum() != len(self.sizes) or 2 * runs.sum() > len(runs):
            return False
        sizes = self.trees["dbh_cm"].groupby(self.code).agg(["min", "max"]).sort_values("min")
        by_size = (sizes["min"].to_numpy()[1:] > sizes["max"].to_numpy()[:-1]).all()
        kinds = self.trees["species"]
        return not by_size and (self.varies_in(kinds) or kinds.is_unique)

    def _site_by_year(self) -> str | None:
        """Sites that were measured in different years pass for visits of one site."""
        known = self.trees.assign(code=self.code)[self.code >= 0]
        if self.dates or self.named("visit") or known.groupby("plot")["code"].nunique().max() < 2:
            return None
        tags = known[(known["tree"] != "") & (known["species"] != "")].groupby(["plot", "tree"])
        shared = tags[["code", "species"]].nunique().query("code > 1")
        if (shared["species"] == 1).mean() >= SAME_SPECIES:
            return None  # the same trees, so something about the plot has changed
        return "one plot has several of its values" if self.named("site") else self._restarts()

    def _basal_area(self) -> float:
        return (
            basal_areas(self.trees).where(self.trees["status"] == "live").groupby(self.visit).sum().median()
        )

    def could_matter(self) -> bool:
        if (
            self.harmless
            or self.trivial
            or (self.named("part") and "plot" in self.roles)
            or (self.serial and not self.named("size") and self.numbers is None)
        ):
            return False
        if self.named("size") or self.named("tally") or self.named("area"):
            return True
        if self.dates and "year" in self.roles:
            return False
        return (
            not self.measured
            and (len(np.unique(self.code)) > 1 or self.numbers is not None)
            and bool(self.words)
        )


_CHECKS: dict[str, Callable[[_UnreadColumn], str | None]] = {
    "status": _UnreadColumn.status,
    "visit": _UnreadColumn.census,
    "site": _UnreadColumn.site,
    "tally": _UnreadColumn.tally,
}


def check_unread_columns(
    table: Table, trees: pd.DataFrame, file_format: FileFormat, questions: Questions, placed: bool
) -> None:
    """Ask about each unread column that could change the result, or warn of it.

    Until the rows are `placed` in plots and visits, only a status or a tally can be told.
    """
    checks = {kind: check for kind, check in _CHECKS.items() if placed or kind in ("status", "tally")}
    unread = [
        col for col in table.unread() if not file_format.knows(table.header(col)) and col[:7] != "column_"
    ]
    if not unread or not len(table):
        return
    visit, doubtful = trees.groupby(["plot", "year"], dropna=False).ngroup().to_numpy(), []
    for col in unread:
        suspect, header = _UnreadColumn(table, col, trees, visit), table.header(col)
        if not suspect.texts:
            continue
        kind, why = next(((kind, why) for kind, check in checks.items() if (why := check(suspect))), ("", ""))
        if not kind:
            # A column of the place may be unread only because placing failed.
            waits = not placed and table.header(col).casefold() in (*columns.PLOT, *columns.YEAR)
            doubtful += [header] if suspect.could_matter() and not waits else []
            continue
        role = "plot" if kind == "site" and "plot" not in suspect.roles else _ROLES[kind]
        quoted = header if header.isidentifier() else f"'{header}'"
        # With no plots, a survey's number is as likely that of a plot.
        either = kind == "visit" and "plot" not in suspect.roles and not suspect.dates
        others = _OTHERS[kind] + (", plot" if either or (kind == "site" and role != "plot") else "")
        hint = f"--column NAME={quoted} (NAME is {role}, {others})"
        counts = re.search("count|tally|freq", cells.key(header)) is not None
        guess = role if suspect.named(kind) and (kind != "tally" or counts) and not either else OPEN
        codes = statuses.offers(suspect.texts) if kind == "status" and len(suspect.texts) < 15 else []
        hint += f" and --status for {listing((each.key for each in codes), 15)}" if codes else ""
        questions.add(
            ask(
                f"{table.name}: the column {header} ({listing(suspect.texts, 4)}) is not read, and looks "
                f"like a {'plot' if role == 'plot' else kind}: {why}. Say what it is with {hint}, "
                "or set it aside with --ignore.",
                Answer("columns", header, guess, f"{role}, {others} or ignore"),
                *codes,
            )
        )
    if not doubtful:
        return
    doubt = (
        f"{table.name}: the columns {listing(doubtful, 200)} are not read. If one marks a plot, a site, "
        "a visit, a status, a tally or the number of points, name it with --column"
    )
    if questions:  # as a warning of the next run it would cost one more
        note = "only if it is the plot, site, year, status, count or points"
        questions.remark(f"{doubt}.", *(Answer("columns", header, note=note) for header in doubtful))
    else:
        warn(f"{doubt}; --ignore HEADER ends this warning.")
