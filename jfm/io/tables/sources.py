"""Where a table is kept: a file, a member of a zip, a workbook's sheet or a database's table."""

import bz2
import gzip
import lzma
import re
import shutil
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path, PurePath
from typing import IO, Any
from urllib.parse import quote

from jfm import limits
from jfm.errors import InputError
from jfm.io.checksum import sha256
from jfm.io.inputs import note_input

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_TEXT = r"(csv|tsv|txt|tab)(\.(gz|bz2|xz))?"
_TABLE_FILE = re.compile(rf"\.({_TEXT}|xlsx|xlsm|xls|ods|parquet|pq|db|sqlite3?|zip)$", re.IGNORECASE)
_BROKEN: tuple[type[Exception], ...] = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    gzip.BadGzipFile,
    zipfile.BadZipFile,
    sqlite3.Error,
)
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"%PDF": "a PDF",
    b"\x89HDF": "a NetCDF file, not a table",
    b"\x00\x01\x00\x00Standard": "an Access database",
}


@contextmanager
def undamaged(name: str, *others: type[Exception]) -> Iterator[None]:
    """Turn the many ways in which libraries report a broken file into one message."""
    broken = _BROKEN + others
    try:
        yield
    except (InputError, MemoryError):
        raise
    except broken as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy or export it again.") from error


def database_address(path: PurePath) -> str:
    """A database's URI.

    SQLite takes no host in a URI, so a share's server goes into the path: file:////server/share.
    """
    text = path.as_posix()
    return "file://" + quote(
        text if text.startswith("/") else f"/{text}", safe="/:", errors="surrogateescape"
    )


def _connect(path: Path, name: str) -> sqlite3.Connection:
    """A read-only connection. On a share that grants no locks or side files, SQLite does without."""
    journals = [path.with_name(path.name + ending) for ending in ("-wal", "-journal")]
    in_use = any(each.exists() and each.stat().st_size for each in journals)
    for mode in ("mode=ro",) if in_use else ("mode=ro", "mode=ro&immutable=1"):
        try:
            with ExitStack() as stack:
                connection = sqlite3.connect(f"{database_address(path)}?{mode}", uri=True, timeout=2)
                stack.callback(connection.close)
                connection.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchall()
                stack.pop_all()
                return connection
        except sqlite3.OperationalError as error:
            problem = error
    raise InputError(
        f"{name} cannot be opened ({problem}). Close the program that has it open, or copy it to a local "
        "folder."
    )


@lru_cache(maxsize=16)
def _hash(path: Path, *stamp: int) -> str:
    """A large file's hash, kept so that the tables of one database share it."""
    return sha256(path)


@dataclass(frozen=True)
class Source:
    """One table's place. `member` is a text file in the zip at `path`, and `part` a sheet or SQL table."""

    path: Path
    label: str
    member: str | None = None
    part: str | None = None

    @property
    def name(self) -> str:
        return self.label if self.part is None else f"{self.label} [{self.part}]"

    @property
    def stem(self) -> str:
        """The table's own name, in lower case and without extensions."""
        return (self.part or _TABLE_FILE.sub("", Path(self.label).name)).strip().lower()

    @property
    def hash(self) -> str:
        status = self.path.stat()
        small = status.st_size < 10**8
        digest = (
            sha256(self.path) if small else _hash(self.path.resolve(), status.st_size, status.st_mtime_ns)
        )
        note_input(self.label, digest)
        return digest

    @cached_property
    def kind(self) -> str:
        """text, zip, workbook, parquet or sqlite, by content: extensions are often wrong."""
        if self.member is not None:
            return "text"
        if not self.path.is_file():
            problem = "is not a file" if self.path.exists() else "does not exist"
            raise InputError(f"{self.label} {problem}. Give the path of a table.")
        limits.check_limit(f"{self.label}: bytes", self.path.stat().st_size, limits.MAX_FILE_BYTES)
        with self.path.open("rb") as file:
            start = file.read(16)
        for magic, what in _UNREADABLE.items():
            if start.startswith(magic):
                raise InputError(f"{self.label} is {what}. Save the table as CSV or xlsx.")
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zip_kind()
        return {b"PAR1": "parquet"}.get(start[:4]) or ("sqlite" if start == b"SQLite format 3\0" else "text")

    def _zip_kind(self) -> str:
        with undamaged(self.label, NotImplementedError, ValueError), zipfile.ZipFile(self.path) as archive:
            names, members = archive.namelist(), archive.infolist()
        if "content.xml" in names or "xl/workbook.bin" in names:
            raise InputError(f"{self.label} is an ods or xlsb workbook. Save it as CSV or xlsx.")
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{self.label} has a password. Unpack it first.")
        workbook = "xl/workbook.xml" in names
        # zipfile stops at a member's declared size, so the declared sizes can be trusted.
        limit = limits.MAX_WORKBOOK_BYTES if workbook else limits.MAX_UNPACKED_BYTES
        limits.check_limit(f"{self.label}: unpacked bytes", sum(each.file_size for each in members), limit)
        return "workbook" if workbook else "zip"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes of a text table."""
        with undamaged(self.name, NotImplementedError), ExitStack() as stack:
            if self.member is None:
                file: Any = stack.enter_context(self.path.open("rb"))
            else:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self.path)).open(self.member))
            for magic, unpack in _UNPACKERS.items():
                if file.peek(len(magic)).startswith(magic):
                    file = stack.enter_context(unpack(file))
            yield file

    @contextmanager
    def database(self) -> Iterator[sqlite3.Connection]:
        with undamaged(self.name), closing(_connect(self.path.resolve(), self.name)) as connection:
            connection.text_factory = lambda data: data.decode(errors="backslashreplace")
            yield connection

    @contextmanager
    def workbook(self) -> Iterator[Any]:
        import openpyxl

        with (
            undamaged(
                self.name, LookupError, SyntaxError, ValueError, TypeError, NotImplementedError, OSError
            ),
            self.path.open("rb") as file,
            warnings.catch_warnings(),
        ):
            # They are about styles, validation rules and extensions, which are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                yield book

    def parts(self) -> list["Source"]:
        """The sheets of a workbook or the tables of a database; otherwise the file itself."""
        if self.part is None and self.kind == "workbook":
            with self.workbook() as book:
                return [replace(self, part=sheet.title) for sheet in book.worksheets]
        if self.part is None and self.kind == "sqlite":
            with self.database() as connection:
                names = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            return [replace(self, part=name) for (name,) in names]
        return [self]


def _is_table(name: str) -> bool:
    hidden = Path(name).name.startswith((".", "~$")) or "__MACOSX" in name
    return not hidden and _TABLE_FILE.search(name) is not None


def folder_files(folder: Path) -> list[Source]:
    """The files of a folder that may hold tables, without hidden files and Excel's lock files."""
    return [
        Source(path, str(path))
        for path in sorted(folder.iterdir())
        if _is_table(path.name) and path.is_file()
    ]


def zip_files(source: Source, stack: ExitStack) -> list[Source]:
    """The tables in a zip. Text is read in place; other files are unpacked until `stack` closes."""
    found = []
    with undamaged(source.label, NotImplementedError), zipfile.ZipFile(source.path) as archive:
        for member in sorted(filter(_is_table, archive.namelist())):
            label = f"{source.label}/{member}"
            if re.search(rf"\.{_TEXT}$", member, re.IGNORECASE):
                found.append(Source(source.path, label, member))
            elif not member.lower().endswith(".zip"):
                copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jfm-"))) / "table"
                with archive.open(member) as packed, copy.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
                found.append(Source(copy, label))
    return found
