"""A file's bytes and its text, unpacked as they are read, and looked through before any is kept."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from chisel_torch import limits
from chisel_torch.columns.values import listed
from chisel_torch.errors import InputError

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


@dataclass(frozen=True)
class TextFile:
    """A file that is known to be text, with the number of its ``lines`` and the length of the ``longest``."""

    path: Path
    encoding: str
    lines: int
    longest: int

    def open(self) -> IO[str]:
        return io.TextIOWrapper(unpacked(self.path), self.encoding, newline="")

    @classmethod
    def of(cls, path: Path, encoding: str | None, bounded: bool) -> "TextFile":
        """In the ``encoding`` that is given, or else in Unicode. A limit is met with memory to spare."""
        with unpacked(path) as stream:
            encoding = encoding or json.detect_encoding(stream.read(4))
        lines = 0
        length = 0
        longest = 0
        try:
            for text in codecs.iterdecode(blocks_of(path, bounded), encoding):
                if "\0" in text:
                    raise InputError(
                        f"{path} is not a text table. Give it the suffix of its format, such as .xlsx "
                        "or .dta."
                    )
                ending = "\n" if "\n" in text else "\r"
                length += text.find(ending) if ending in text else len(text)
                limits.TEXT_LENGTH.check(length, f"Line {lines + 1:,} of {path}")
                longest = max(longest, length)
                length = len(text) - text.rfind(ending) - 1 if ending in text else length
                lines += text.count(ending)
                limits.ROWS.check(bounded * (lines - 1), path)
        except LookupError:
            raise InputError(f"The encoding {encoding!r} is unknown. Try cp1252, cp1250 or cp932.") from None
        except UnicodeDecodeError as error:
            line = lines + error.object[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path} is not in {encoding.upper()}: see line {line}. Name its code page with encoding= "
                "(--encoding). A spreadsheet saves in cp1252 in western Europe and the Americas, and in "
                "cp1250 in central Europe."
            ) from None
        return cls(path, encoding, lines, longest)
