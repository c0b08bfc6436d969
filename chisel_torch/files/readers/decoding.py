"""From a file's bytes to its text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from chisel_torch import limits
from chisel_torch.errors import InputError
from chisel_torch.files.progress import progress_bar
from chisel_torch.files.readers.unpacking import blocks_of, unpacked
from chisel_torch.files.sheet import Request

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: The code pages that spreadsheets save in, from the most usual down.
_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman")
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950")
#: A reading is as good as the best if the detector finds no more than this much more mess in it.
_AS_GOOD = 0.1
#: The words that a code page is judged on.
_MOST_WORDS = 500


@dataclass(frozen=True)
class TextFile:
    """A file that is known to be text, with so many ``lines`` and a ``size`` in bytes when unpacked.

    Attributes:
        notes: what was guessed, if another reading was as good.
    """

    path: Path
    encoding: str
    lines: int
    size: int
    notes: tuple[str, ...] = ()

    def blocks(self, size: int) -> Iterator[str]:
        """The text in whole lines, about ``size`` characters at a time, with progress if it takes long."""
        progress = progress_bar(f"Reading {self.path.name}", self.size, "B")
        with progress, unpacked(self.path) as stream:
            text = io.TextIOWrapper(stream, self.encoding, newline="")
            block = text.read(size).lstrip("\ufeff")
            while block:
                progress.update(len(block))
                yield (block + text.readline()).rstrip("\x1a")
                block = text.read(size)


def open_text(path: Path, request: Request) -> TextFile:
    """A file as text: in the encoding that is given or marked, or else the likeliest.

    The whole file is looked through first, and none of it kept, so that a limit is met with memory to spare.
    """
    with unpacked(path) as stream:
        marked = request.encoding or _marked(stream.read(200))
    bounded = not request.in_parts
    try:
        return _survey(path, marked or "utf-8", bounded)
    except LookupError:
        raise InputError(
            f"The encoding {marked!r} is unknown. Try cp1252, cp1250, cp1251 or cp932."
        ) from None
    except _UndecodableError as error:
        guess = None if marked else _legacy(path, bounded)
        if guess is None:
            raise InputError(
                f"{path} is not in {marked or 'UTF-8 or any one usual code page'}: see line {error}. Mend "
                "that line, or name the code page with encoding= (--encoding), such as cp1252."
            ) from None
        return guess


class _UndecodableError(Exception):
    """Its argument is the number of the line."""


def _marked(start: bytes) -> str | None:
    """The encoding that the first bytes show, by a byte order mark or by the zeros of UTF-16."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _survey(path: Path, encoding: str, bounded: bool) -> TextFile:
    decoder = codecs.getincrementaldecoder(encoding)()
    lines = 0
    size = 0
    line_length = 0
    for block in chain(blocks_of(path, bounded), [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            raise _UndecodableError(lines + block[: error.start].count(b"\n") + 1) from None
        if "\0" in text:
            raise InputError(
                f"{path} is not a text table. Give it the suffix of its format, such as .xlsx or .dta."
            )
        ending = "\n" if "\n" in text else "\r"
        first_end = text.find(ending)
        line_length += len(text) if first_end < 0 else first_end
        limits.TEXT_LENGTH.check(line_length, f"Line {lines + 1:,} of {path}")
        if first_end >= 0:
            line_length = len(text) - text.rfind(ending) - 1
        lines += text.count(ending)
        size += len(block)
        if bounded:
            limits.ROWS.check(lines - 1, path)
    return TextFile(path, encoding, lines, size)


def _odd_words(path: Path, bounded: bool) -> list[bytes]:
    """The first distinct words that are not ASCII."""
    found: dict[bytes, None] = {}
    for block in blocks_of(path, bounded):
        if not block.isascii():
            found |= dict.fromkeys(word for word in re.split(rb'[\s,;"\d]+', block) if not word.isascii())
        if len(found) >= _MOST_WORDS:
            break
    return list(found)[:_MOST_WORDS]


def _legacy(path: Path, bounded: bool) -> TextFile | None:
    """The likeliest reading in a legacy code page, judged on the words that are not ASCII."""
    from charset_normalizer.md import mess_ratio

    words = _odd_words(path, bounded)
    # Much of it is sound UTF-8, so it is damaged or mixed, and a code page would garble the rest.
    if 2 * sum(_decoded(word, "utf-8") is not None for word in words) >= len(words):
        return None
    sample = b" ".join(words) + b" "
    # In a Latin script, few letters beyond ASCII follow one another.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    is_latin = sum(map(len, runs)) < 1.5 * len(runs)
    readings = {}
    files = {}
    for name in _LATIN if is_latin else (*_LATIN, *_OTHER_SCRIPTS):
        if (text := _decoded(sample, name)) is not None:
            with suppress(_UndecodableError):
                files[name] = _survey(path, name, bounded)
                readings[name] = text
    if not readings:
        return None
    # The detector takes the signs that cp1252 has for Polish letters to be sound.
    mess = {
        name: mess_ratio(text * (1 + 200 // len(text)), 1.0)
        + len(re.findall("[\u00a3\u00a5\u00b3\u00b9\u0178][a-z\u00f3]", text)) / len(words)
        for name, text in readings.items()
    }
    best, *runners_up = (name for name in readings if mess[name] <= min(mess.values()) + _AS_GOOD)
    if is_latin and "cp1252" in readings and not re.search("[^\\W\\da-zA-Z\u00b5]", readings["cp1252"]):
        best = "cp1252"
        runners_up = []  # It has only signs, such as the euro's, and no letters to judge by.
    if not is_latin and best not in _LATIN:
        runners_up = [name for name in readings if name != best]  # Scripts are told apart less surely.
    notes: tuple[str, ...] = ()
    if any(readings[name] != readings[best] for name in runners_up if name != "mac_roman"):
        notes = (
            f"{path.name} is not in UTF-8, and was read as {best}, which is a guess. If labels look wrong, "
            "name the code page with encoding= (--encoding).",
        )
    return replace(files[best], notes=notes)


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None
