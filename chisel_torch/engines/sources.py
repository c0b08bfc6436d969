"""Open a table in an engine: Parquet files in DuckDB, or a table at a URL."""

import glob
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from chisel_torch.engines.queries import asking
from chisel_torch.errors import InputError, require

#: DuckDB spills to disk past this, which leaves room for the revealed rows.
_MEMORY = "1GB"


def is_url(data: str) -> bool:
    return re.match(r"[a-zA-Z][\w+.-]+://", data) is not None


@contextmanager
def opened(data: str, name: str | None) -> Iterator[Any]:
    """The Ibis table of a Parquet file or folder; or that of this ``name``, at a connection's URL."""
    ibis = require("ibis", "engines", "A table in an engine")
    if is_url(data) != (name is not None):
        raise InputError(
            "--table names a table at a connection's URL. Give both, or a Parquet file or folder."
        )
    with _hiding_the_password_of(data), ExitStack() as stack:
        with asking("Opening the table", False):
            if name is None:
                spill = stack.enter_context(tempfile.TemporaryDirectory())
                engine = ibis.duckdb.connect(memory_limit=_MEMORY, temp_directory=spill)
                stack.callback(_disconnect, engine)
                table = _of_parquet(engine, Path(data))
            else:
                engine = ibis.connect(data)
                stack.callback(_disconnect, engine)
                database, own_name = placed(name)
                table = engine.table(own_name, database=database)
        yield table


@contextmanager
def _hiding_the_password_of(url: str) -> Iterator[None]:
    """A driver's message may quote it by itself."""
    password = re.search(r"://[^/:]*:(.+)@", url)
    try:
        yield
    except InputError as error:
        if password is None:
            raise
        raise type(error)(
            str(error).replace(password[1], "***").replace(unquote(password[1]), "***")
        ) from None


def placed(name: str) -> tuple[str | None, str]:
    """A table's database, which is what comes before the last point of its name, and its own name."""
    database, _, table = name.rpartition(".")
    return database or None, table


def _of_parquet(engine: Any, path: Path) -> Any:
    """As Arrow does, it passes over the files whose names start with a point or a line, such as _SUCCESS."""
    inner = (each for each in path.rglob("*") if each.is_file())
    files = [each for each in inner if not any(part[0] in "._" for part in each.relative_to(path).parts)]
    files = [path] if path.is_file() else sorted(files)
    if not files:
        raise InputError(f"There is no Parquet file at {path}. Name a file, or a folder of them.")
    for each in files:
        with each.open("rb") as file:
            if file.read(4) != b"PAR1":
                raise InputError(
                    f"{each} is no Parquet file, and --key reads no other kind. Leave one of them out."
                )
    names = [glob.escape(str(each)) for each in files]
    return engine.read_parquet(names, union_by_name=True, hive_partitioning=path.is_dir())


def _disconnect(engine: Any) -> None:
    with suppress(Exception):  # The connection may be what was lost.
        engine.disconnect()
