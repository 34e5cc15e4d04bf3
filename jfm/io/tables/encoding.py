"""The encoding of a text file. A code page is never guessed in silence."""

import codecs
import itertools
import json
import re

from jfm import limits
from jfm.errors import InputError, warn
from jfm.io.tables.sources import Source

_BLOCK = limits.MAX_LINE_BYTES
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949", "gbk", "big5"]
# Western words have an accent here and there; other scripts, and UTF-8, have runs of high bytes.
# charset-normalizer is not asked, since a few names among numbers often lead it to another Latin code page.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x00-\x08]")


def _best_of(sample: bytes, encodings: list[str], threshold: float = 0.2) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=encodings, threshold=threshold).best()
    return best.encoding if best else None


def _first_bad_line(source: Source, encoding: str) -> int | None:
    """The line of the first byte that is not in `encoding`. This pass also enforces the size limits."""
    decoder, line, size = codecs.getincrementaldecoder(encoding)(), 1, 0
    with source.open() as file:
        while True:
            block = file.read(_BLOCK)
            size += len(block)
            limits.check_limit(f"{source.name}: unpacked bytes", size, limits.MAX_UNPACKED_BYTES)
            if len(block) == _BLOCK and b"\n" not in block and b"\r" not in block:
                raise InputError(
                    f"{source.name}, row {line}: a line of over {_BLOCK:,} bytes. Is this a table?"
                )
            try:
                line += decoder.decode(block, final=not block).count("\n")
            except UnicodeError as error:
                return line + block[: getattr(error, "start", 0)].count(b"\n")
            limits.check_limit(f"{source.name}: rows", line - 1, limits.MAX_ROWS)
            if not block:
                return None


def detect_encoding(source: Source, given: str | None) -> str:
    """The file's form of Unicode, or else `given`, or else Windows-1252 with a warning."""
    with source.open() as file:
        start = file.read(512)
    # This goes by the byte-order mark, or else by the zero bytes of a Latin first letter.
    form: str = json.detect_encoding(start)
    wide = start.count(0) > len(start) / 5
    if wide and form == "utf-8" and bytes(4) not in start:  # a run of zeros is padding
        form = _best_of(start, ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"], threshold=1) or form
    elif not wide and form.endswith(("-le", "-be")):
        form = "utf-8"  # with a stray zero
    # One --encoding serves all of a command's files, and text in a code page is hardly ever valid UTF-8.
    if (line := _first_bad_line(source, form)) is None:
        return form
    if stated := given if form == "utf-8" else form:
        if (line := _first_bad_line(source, stated)) is None:
            return stated
        raise InputError(
            f"{source.name}, row {line}: the text is not in the encoding {stated}. "
            "Retype that row, or save the file as UTF-8."
        )
    with source.open() as file:
        lines = iter(lambda: file.readline(_BLOCK), b"")
        sample = b"".join(itertools.islice((each for each in lines if not each.isascii()), 200))
    if not _NOT_WESTERN.search(sample) and _first_bad_line(source, "cp1252") is None:
        word = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", sample)[0].decode("cp1252")
        warn(
            f"{source.name} is not UTF-8, and was read in the encoding cp1252 (row {line} has {word!r}). "
            "If that is wrong, give --encoding."
        )
        return "cp1252"
    hint = f" (perhaps {guess})" if (guess := _best_of(sample, _CODE_PAGES)) else ""
    raise InputError(
        f"{source.name}, row {line}: the text is not UTF-8. "
        f"Save the file as UTF-8, or name its code page with --encoding{hint}."
    )
