"""The folder of results that a command leaves, and what becomes of an earlier run's files in it."""

import json
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jfm.cli.background import Job, background
from jfm.errors import InputError, recorded_warnings, warn
from jfm.io.atomic import atomic_folder
from jfm.io.checksum import crc32
from jfm.io.store import file_hash, is_stored

if TYPE_CHECKING:
    from jfm.report.findings import Findings

PAGE, FORMAT = "report.html", 1
STUDY_HEAD = "# Repeat this run with `jfm run` and this file. Paths start from `folder`."
# The page's last line lists the files of each run in its folder, so that only jfm's own are ever removed.
_LEDGER = re.compile(r"<!-- jfm files (.*) -->\n\Z")
# What may be a result in a folder whose page has no such line, as in the first release.
_UNLISTED = re.compile(
    r"(summary|stands|plots|scores|classes|plan|forecast|risk|hindcast|life_table|sensitivity|elasticity)\.csv"
    r"|(ensemble|validation|plan|regimes|analysis|census|growth|ltre|evaluation)\.nc"
    r"|(forecast(-\d+)?|survival)\.png"
)

Run = dict[str, str]
"""The files that one run wrote, each with a checksum of its content."""


def _stands_alone(name: str) -> bool:
    """Whether a file is a stored result. An evaluation belongs to the fit beside it."""
    return name.endswith(".nc") and name != "evaluation.nc"


def _stamp(path: Path) -> str:
    """A file's size and checksum. A stored result is never removed and may be large, so it has none."""
    if _stands_alone(path.name):
        return ""
    size = path.stat().st_size
    return f"{size}-{crc32(path, size):08x}"


def _first_line(path: Path) -> str:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.readline(100_000).strip()


def _is_result(path: Path, new: Path | None) -> bool:
    """Whether a file of which no checksum was kept is jfm's. `new` is what would replace it."""
    if path.suffix == ".html":
        return bool(ledger_line(path)) or b"<title>jfm" in path.read_bytes()
    if path.suffix == ".toml":
        lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
        return [x for x in lines if "#" in re.sub(r'"(\\.|[^"\\])*"', "", x)] == [STUDY_HEAD]
    if path.suffix == ".nc" or new is None:
        return is_stored(path)
    others = [*path.parent.glob("study.toml"), *path.parent.glob("*.nc")]
    if not any(_is_result(other, None) for other in others if other.is_file()):
        return False
    # Releases add columns, so a table with most of the same ones is the same table.
    before, now = (set(_first_line(each).split(",")) for each in (path, new))
    return path.suffix != ".csv" or before == now or len(before & now) > max(4, len(before) / 2)


def refuse_foreign(path: Path, new: Path | None = None, stamp: str = "") -> None:
    """Stop before a file is replaced that jfm did not write, or that was edited since it had this `stamp`."""
    if not path.is_file() or not path.stat().st_size:
        return
    if not (_stamp(path) == stamp if stamp else _is_result(path, new)):
        problem = "has been edited since jfm wrote it" if stamp else "is not as jfm wrote it, or is your own"
        raise InputError(f"{path} {problem}, so it is not replaced. Move it, or write the results elsewhere.")


def ledger_line(page: Path) -> str:
    found = page.is_file() and _LEDGER.search(page.read_text(encoding="utf-8", errors="replace"))
    return found[0] if found else ""


def _earlier_runs(out: Path) -> list[Run]:
    present = {path.name for path in out.iterdir() if path.is_file()} if out.is_dir() else set()
    if found := _LEDGER.match(ledger_line(out / PAGE)):
        with suppress(ValueError, KeyError, TypeError):
            ledger = json.loads(found[1])
            if ledger["format"] == FORMAT:
                return [{x: run[x] for x in sorted(present.intersection(run))} for run in ledger["runs"]]
    return [{name: "" for name in sorted(present) if _UNLISTED.fullmatch(name)}] * ("study.toml" in present)


def _leftovers(
    out: Path, runs: list[Run], written: set[str], inputs: set[Path]
) -> tuple[list[str], list[Run]]:
    """The files to remove, and the runs whose files stay.

    A run is replaced once all its stored results are overwritten, and its other files then go. Results of
    another kind stay, as does a file that was edited since or that this run read.
    """
    removed, kept = [], []
    for run in runs:
        rest = {name: stamp for name, stamp in run.items() if name not in written}
        if not any(map(_stands_alone, rest)):
            removed += [x for x in rest if rest[x] == _stamp(out / x) and (out / x).resolve() not in inputs]
        if rest := {name: stamp for name, stamp in rest.items() if name not in removed}:
            kept.append(rest)
    return sorted(removed), kept


def input_files(*sources: str | Path | None) -> list[Path]:
    """The files among `sources`, and the tables of an inventory's folder, for `result_folder` to spare."""
    paths = [Path(source) for source in sources if source]
    holding = [path for path in paths if path.is_dir() and any(path.glob("[Tt]rees.*"))]
    return [*paths, *(file for path in holding for file in path.glob("[Pp]lots.*"))]


@contextmanager
def result_folder(out: Path, inputs: Iterable[str | Path | None] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `out` on success. Enter it first, so a bad path fails early.

    What an earlier run left in `out` is removed or named. Files among `inputs` are never touched, nor is
    a file that jfm did not write.
    """
    refuse_foreign(out / PAGE)
    with atomic_folder(out) as folder:
        yield folder
        names = sorted(path.name for path in folder.iterdir())
        read = {Path(path).resolve() for path in inputs if path}
        if clash := [name for name in names if (out / name).resolve() in read]:
            raise InputError(f"--out {out} would overwrite the input {clash[0]}. Choose another folder.")
        runs = _earlier_runs(out)
        stamps = {name: stamp for run in runs for name, stamp in run.items()}
        listed = stamps if ledger_line(out / PAGE) else {}
        for name in names:
            if not (_stands_alone(name) and name in listed):  # a listed result may be damaged
                refuse_foreign(out / name, folder / name, stamps.get(name, ""))
        removed, kept = _leftovers(out, runs, set(names), read)
        if PAGE in names:
            own = {x: _stamp(folder / x) for x in names if x != PAGE and (folder / x).is_file()}
            ledger = json.dumps({"format": FORMAT, "runs": [*kept, own]}).replace(">", r"\u003e")
            with (folder / PAGE).open("a", encoding="utf-8") as page:
                page.write(f"<!-- jfm files {ledger} -->\n")
    for name in removed:
        (out / name).unlink(missing_ok=True)
    print(f"Wrote {', '.join(names)} in {out}", file=sys.stderr)
    if removed:
        print(f"Removed {', '.join(removed)}, left by the run that this one replaces", file=sys.stderr)
    if others := sorted(name for run in kept for name in run if (out / name).resolve() not in read):
        warn(f"{out} also holds {', '.join(others)}, from an earlier run and not from this one.")


def name_stale_page(model: Path) -> None:
    """Warn that the page beside a newly written result file is from an earlier run."""
    if (page := model.with_suffix(".html")).is_file():
        warn(f"{page} is from an earlier run. Write it again with: jfm report {model}")


def add_report(folder: Path, *results: Any) -> None:
    from jfm.report.page import write_report

    write_report(list(results), folder / PAGE)


def _load_drawing() -> None:
    """Import what `add_report` needs, and load the fonts."""
    from jfm.report import forecast_chapter, page, parts  # noqa: F401

    parts.chart("", lambda ax: ax.plot([0]))


@contextmanager
def folder_with_page(out: Path, inputs: list[Path]) -> Iterator[tuple[Path, Job, list[str]]]:
    """A `result_folder`, the background job that draws its page, and the run's warnings so far.

    Start the job with the arguments of `add_report`. The block ends when the page is written.
    """
    with (
        result_folder(out, inputs) as folder,
        background(add_report, _load_drawing) as page,
        recorded_warnings() as notes,
    ):
        yield folder, page, notes
        page.result()


def is_folder(out: Path) -> bool:
    """Whether a fit's --out means a folder of results, and not the one file."""
    return out.is_dir() or not (out.suffix or out.exists())


@dataclass(frozen=True)
class Running:
    """A command at work: its scratch folder, if it has --out, the files it reads, and its warnings so far."""

    folder: Path | None
    inputs: list[Path]
    warnings: list[str]


@contextmanager
def running(out: Path | None, inputs: list[Path]) -> Iterator[Running]:
    """As `result_folder`, for an optional --out. Results repeat their warnings, and each is shown once."""
    show, shown = warnings.showwarning, set()

    def once(message: Warning | str, *more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *more)

    with (
        warnings.catch_warnings(),
        result_folder(out, inputs) if out else nullcontext() as folder,
        recorded_warnings() as notes,
    ):
        warnings.showwarning = once  # type: ignore[assignment]
        yield Running(folder, inputs, notes)


def save_findings(run: Running, found: "Findings", name: str, *before: Any) -> None:
    """Store findings with the run's warnings and inputs, and write their page, after the results `before`."""
    if run.folder:
        found = found.noting(
            {"warnings": run.warnings, "sources": {str(x): file_hash(x) for x in run.inputs}}
        )
        found.save(run.folder / name)
        add_report(run.folder, *before, found)
