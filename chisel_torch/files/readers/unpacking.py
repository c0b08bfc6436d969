"""A file's bytes, unpacked as they are read."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from chisel_torch import limits
from chisel_torch.errors import InputError
from chisel_torch.files.values import listed

#: Large enough to make the work for each block negligible, and small beside any machine's memory.
BLOCK_BYTES = 2**22


def unpacked(path: Path) -> Any:
    """The content as a binary stream. Its first bytes tell whether it is in gzip, bzip2, xz or zip."""
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return archive.open(_only_member(archive, path))
    if start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        return bz2.open(path)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(path)
    return path.open("rb")


def blocks_of(path: Path, bounded: bool = True) -> Iterator[bytes]:
    """The content, a block at a time. If it is ``bounded``, it is refused as soon as it passes a limit."""
    size = 0
    packed = path.stat().st_size
    with unpacked(path) as stream:
        while block := stream.read(BLOCK_BYTES):
            size += len(block)
            if bounded or size > packed:
                limits.check_unpacked(size, packed, path)
            yield block


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise InputError(f"{path} is an archive of {listed(names)}. Unpack the table, or name it .xlsx.")
    return names[0]
