"""Checksums of files, and the one that ends a stored result.

HDF5 trusts what it reads, so a damaged file can hang it or load as other numbers. It also ignores what
follows its own end, which is where the checksum goes.
"""

import hashlib
import zlib
from pathlib import Path

HDF5 = b"\x89HDF\r\n\x1a\n"
_TRAILER = b"\njfm crc32 %08x\n"
_TRAILER_BYTES = len(_TRAILER % 0)


def sha256(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def crc32(path: Path, size: int) -> int:
    """The CRC-32 of a file's first `size` bytes."""
    checksum = 0
    with path.open("rb") as file:
        while part := file.read(min(2**20, size - file.tell())):
            checksum = zlib.crc32(part, checksum)
    return checksum


def append_checksum(path: Path) -> None:
    trailer = _TRAILER % crc32(path, path.stat().st_size)
    with path.open("ab") as file:
        file.write(trailer)


def has_checksum(ending: bytes) -> bool:
    return ending[-_TRAILER_BYTES:].startswith(_TRAILER.partition(b"%")[0])


def is_intact(path: Path) -> bool:
    """Whether an HDF5 file ends in its checksum, or else ends just where its superblock says.

    Files of the first two releases have no checksum, nor has one that another program has edited.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(48)
        file.seek(max(size - _TRAILER_BYTES, 0))
        trailer = file.read()
    if len(start) < 48 or not start.startswith(HDF5):
        return False
    if has_checksum(trailer):
        return trailer == _TRAILER % crc32(path, size - _TRAILER_BYTES)
    # The end-of-file address, in superblocks of version 0 and of versions 2 and 3.
    return size == int.from_bytes(start[40:48] if start[8] == 0 else start[28:36], "little")
