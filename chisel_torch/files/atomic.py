"""Write files whole or not at all, also when several ranks of one job write the same one."""

import hashlib
import os
import secrets
import tempfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock


def write_file(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that it is never seen half written."""
    partial = partial_path(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def partial_path(path: Path) -> Path:
    """A hidden name beside ``path``, to write under until all is written."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


def is_one_of_many() -> bool:
    """Whether this process is a rank of a job, as torchrun, Fabric and Slurm mark it."""
    return any(os.environ.get(name, "1") != "1" for name in ("WORLD_SIZE", "SLURM_NTASKS"))


def in_turn(path: Path) -> AbstractContextManager[Any]:
    """Keep other ranks on this machine from ``path``. One rank may call it alone."""
    if not is_one_of_many():
        return nullcontext()
    name = hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:16]
    return FileLock(Path(tempfile.gettempdir()) / f"chisel-torch-{name}.lock")
