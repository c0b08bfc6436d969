"""From a file's bytes to its text."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

from chisel_torch.errors import InputError
from chisel_torch.files.values import listed

_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"\xfd7zXZ": lzma.decompress}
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


class Text(NamedTuple):
    """The content of a file, and the encoding that it was read in."""

    text: str
    encoding: str
    #: What was guessed, if another reading was as good.
    notes: tuple[str, ...] = ()


def read_text(path: Path, encoding: str | None) -> Text:
    """A file as text: in the encoding that is given or marked, or else the likeliest."""
    content = _decompress(path)
    marked = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if marked is None and content[:200].count(0) > len(content[:200]) / 4:
        marked = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    try:
        found = Text(content.decode(marked or "utf-8"), marked or "utf-8")
    except LookupError:
        raise InputError(
            f"The encoding {encoding!r} is unknown. Try cp1252, cp1250, cp1251 or cp932."
        ) from None
    except UnicodeDecodeError as error:
        guess = None if marked else _legacy(content, path)
        if guess is None:
            line = content[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path} is not in {marked or 'UTF-8 or any one usual code page'}: see line {line}. Mend "
                "that line, or name the code page with encoding= (--encoding), such as cp1252."
            ) from None
        found = guess
    if "\0" in found.text:
        raise InputError(
            f"{path} is not a text table. Give it the suffix of its format, such as .xlsx or .dta."
        )
    return found


def _legacy(content: bytes, path: Path) -> Text | None:
    """The likeliest reading in a legacy code page, judged on the words that are not ASCII."""
    from charset_normalizer.md import mess_ratio

    words = [word for word in dict.fromkeys(re.split(rb'[\s,;"\d]+', content)) if not word.isascii()]
    words = words[:_MOST_WORDS]
    # Much of it is sound UTF-8, so it is damaged or mixed, and a code page would garble the rest.
    if 2 * sum(_decoded(word, "utf-8") is not None for word in words) >= len(words):
        return None
    sample = b" ".join(words) + b" "
    # In a Latin script, few letters beyond ASCII follow one another.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    is_latin = sum(map(len, runs)) < 1.5 * len(runs)
    readings = {
        name: text
        for name in (_LATIN if is_latin else (*_LATIN, *_OTHER_SCRIPTS))
        if (text := _decoded(sample, name)) is not None and _decoded(content, name) is not None
    }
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
    return Text(content.decode(best), best, notes)


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None


def _decompress(path: Path) -> bytes:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise InputError(
                    f"{path} is an archive of {listed(names)}. Unpack the table, or name it .xlsx."
                )
            return archive.read(names[0])
    content = path.read_bytes()
    if content[:3] == b"BZh" and content[4:10] == b"1AY&SY":
        return bz2.decompress(content)
    return next(
        (unpack(content) for mark, unpack in _COMPRESSED.items() if content.startswith(mark)), content
    )
