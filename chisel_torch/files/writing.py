"""Which writer a file's name asks for."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chisel_torch.errors import InputError
from chisel_torch.files.readers import parquet
from chisel_torch.files.reading import READERS
from chisel_torch.files.writers.base import Writer
from chisel_torch.files.writers.excel import ExcelWriter
from chisel_torch.files.writers.parquet import ParquetWriter
from chisel_torch.files.writers.text import DelimitedWriter, JsonLinesWriter
from chisel_torch.storage.atomic import replacing

_BINARY: dict[str, type[Writer]] = {".xlsx": ExcelWriter, **dict.fromkeys(parquet.SUFFIXES, ParquetWriter)}
#: Formats that are not written. Text under such a name would mislead whatever opens it.
_OTHERS = re.compile(
    r"\.(zip|bz2|xz|zst|7z|tar|json|xml|html|ods|xlsb|feather|arrow|orc|avro|h5|pkl|np[yz]|db)"
)


def writer_for(path: Path) -> type[Writer]:
    """The writer of this name's format. A name that shows none is for delimited text."""
    name = Path(path.name.lower())
    if name.suffix in _BINARY:
        return _BINARY[name.suffix]
    suffix = name.with_suffix("").suffix if name.suffix == ".gz" else name.suffix
    if suffix in READERS or _OTHERS.fullmatch(suffix):
        raise InputError(
            f"A file such as {path.name} cannot be written. Name a .csv, .tsv, .jsonl, .csv.gz, .xlsx or "
            ".parquet file."
        )
    return JsonLinesWriter if suffix in (".jsonl", ".ndjson") else DelimitedWriter


@contextmanager
def writing(path: Path) -> Iterator[Writer]:
    """A writer whose file takes the place of ``path`` only once it is whole."""
    with replacing(path) as file:
        writer = writer_for(path)(file, path)
        try:
            yield writer
        except BaseException:
            with suppress(Exception):  # The file is thrown away, and the first error is the one to show.
                writer.close()
            raise
        writer.close()
