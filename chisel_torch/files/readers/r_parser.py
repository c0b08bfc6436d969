"""R's serialization, parsed by the package rdata, with long vectors of strings read all at once."""

import io
from typing import Any

import numpy as np
import pyarrow as pa
from rdata import parser
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

#: The last byte of an object's flags, for one string and for a vector of them.
_STRING = 9
_STRINGS = 16
_HAS_ATTRIBUTES = 0x200
#: Flags and a length come before each string.
_HEADER_BYTES = 8
#: The length that stands for NA.
_NA = 0xFFFFFFFF
#: The flags of an encoding that is not UTF-8, in the third byte: raw bytes, and Latin-1.
_OTHER_ENCODING = 0x60
#: A shorter vector is read as quickly one string at a time.
_FEWEST_STRINGS = 100
#: Headers are looked for in so many bytes at a time, which fit the processor's cache.
_WINDOW = 2**19
#: Kinds of object that rdata does not know, and that a workspace may hold beside its data frames.
_RAW_BYTES = 24
_NAMED_ENVIRONMENTS = (247, 248)
_CONSTANTS = (250, 252)
_NULL = 254


def parse(content: bytes) -> Any:
    """The tree of objects in the unpacked content of an .rds or .rda file."""
    start = content.find(b"X\n", 0, 7) if content.startswith((b"X\n", b"RDX")) else -1
    if start < 0:
        return parser.parse_data(content)
    return _Parser(content, start + 2).parse_all()


class _Parser(ParserXDR):
    """A long vector of strings becomes one object, whose value is an Arrow array."""

    def __init__(self, content: bytes, start: int) -> None:
        super().__init__(
            memoryview(b""), expand_altrep=True, altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP
        )
        self._content = content
        self.file = io.BytesIO(content)
        self.file.seek(start)

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> Any:
        start = self.file.tell()
        flags = int.from_bytes(self._content[start : start + 4])
        count = int.from_bytes(self._content[start + 4 : start + 8])
        if flags & 0xFF in (_RAW_BYTES, *_NAMED_ENVIRONMENTS, *_CONSTANTS):
            return self._passed_over(reference_list)
        is_long = flags & 0xFF == _STRINGS and count >= _FEWEST_STRINGS and info_int is None
        found = _strings(self._content, start + _HEADER_BYTES, count) if is_long else None
        if found is None:
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        strings, end = found
        self.file.seek(end)
        info = parse_r_object_info(flags)
        attributes = self.parse_R_object(reference_list, bytecode_rep_list) if info.attributes else None
        return parser.RObject(info, strings, attributes)

    def _passed_over(self, reference_list: Any) -> Any:
        """NULL, in the place of an object that is no part of a table."""
        flags = self.parse_int()
        null = parser.RObject(parse_r_object_info(_NULL), None, None)
        if flags & 0xFF == _RAW_BYTES:
            self.parse_string(self.parse_int())
        if flags in _NAMED_ENVIRONMENTS:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(reference_list)
            reference_list.append(null)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(reference_list)
        return null


def _strings(content: bytes, start: int, count: int) -> tuple[pa.ChunkedArray, int] | None:
    """So many strings from ``start`` on, and where they end; or None unless they are all sound UTF-8."""
    everything = np.frombuffer(content, np.uint8)
    chunks = []
    while count:
        window = everything[start : start + _WINDOW]
        places = np.flatnonzero(window[3:-4] == _STRING)
        places = places[window[places] == 0]
        lengths = np.ndarray(max(len(window) - 3, 0), ">u4", window, strides=1)[places + 4].astype(np.int64)
        ends = places + _HEADER_BYTES + np.where(lengths == _NA, 0, lengths)
        # A length of 9 looks like a header too, but no string ends where it starts.
        follows = np.zeros(len(window) + 1, dtype=bool)
        follows[np.minimum(ends, len(window))] = True
        follows[0] = True
        kept = np.flatnonzero(follows[places])[:count]
        breaks = np.flatnonzero(places[kept[1:]] != ends[kept[:-1]])
        kept = kept[: breaks[0] + 1] if len(breaks) else kept
        if not len(kept) or places[kept[0]] or (window[places[kept] + 2] & _OTHER_ENCODING).any():
            return None
        # Headers and strings alternate, so every second stretch of the bytes is a string.
        edges = np.append(0, np.column_stack([places[kept] + _HEADER_BYTES, ends[kept]]))
        buffers = [None, pa.py_buffer(edges), pa.py_buffer(everything[start : start + edges[-1]])]
        stretches = pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
        wanted = pa.array(np.arange(1, len(stretches), 2), mask=lengths[kept] == _NA)
        try:
            chunks.append(stretches.take(wanted).cast(pa.string()))
        except pa.ArrowInvalid:
            return None
        start += int(edges[-1])
        count -= len(kept)
    return pa.chunked_array(chunks), start
