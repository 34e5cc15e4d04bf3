"""Write results whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jfm.errors import InputError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def _scratch(folder: Path, path: str | Path, home: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`, since only a move within one file system is atomic.

    Errors name `path`, which is being written, and call the scratch folder `home`.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".jfm-", dir=folder))
    except OSError as error:
        raise InputError(f"Cannot write in {folder} ({error.strerror}). Choose another place.") from None
    try:
        yield scratch
    except InputError as error:
        error.args = (str(error).replace(str(scratch), str(home)),)
        raise
    except UnicodeEncodeError as error:
        name = error.object[max(error.start - 20, 0) : error.end + 20]
        raise InputError(f"Cannot write {path}: a name in {name!a} is not UTF-8. Rename that file.") from None
    except OSError as error:
        if error.errno not in _FULL:
            raise
        raise InputError(
            f"Cannot write {path} ({error.strerror}). Make room, or choose another place."
        ) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a file is to be written there. Choose another name.")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch file of the same name, which replaces `path` if the block succeeds."""
    target = Path(path).resolve()
    _refuse_folder(target)
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Choose another name.")
    with _scratch(target.parent, path, Path(path).parent) as scratch:
        yield scratch / target.name
        _flush(scratch / target.name)
        os.replace(scratch / target.name, target)


@contextmanager
def atomic_folder(path: str | Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `path` if the block succeeds. Other files are kept."""
    target = Path(path).resolve()
    if target.exists() and not target.is_dir():
        raise InputError(f"{path} is a file, and a folder is to be written there. Choose another name.")
    with _scratch(target if target.is_dir() else target.parent, path, Path(path)) as scratch:
        yield scratch
        moves = {file: target / file.relative_to(scratch) for file in scratch.rglob("*") if file.is_file()}
        # All that can fail comes before the first move, so old and new results are not left mixed.
        target.mkdir(exist_ok=True)
        for file, place in moves.items():
            _refuse_folder(place)
            _flush(file)
            place.parent.mkdir(parents=True, exist_ok=True)
        for file, place in moves.items():
            os.replace(file, place)
