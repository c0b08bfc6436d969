"""Write files and folders whole or not at all, also when several processes write the same one."""

import errno
import glob
import hashlib
import os
import secrets
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from filelock import FileLock

#: The errors of a disk, or of a user's quota, that is full.
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` in one step, so that it is never seen half written.

    It has the permissions of the file that it replaces, or else of ``like``, if that exists.
    """
    path = path.resolve()
    partial = partial_path(path)
    try:
        with partial.open("xb") as file:
            copy_permissions(path if like is None or path.exists() else like, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_file(path: Path, content: bytes, like: Path | None = None) -> None:
    """Replace a file in one step."""
    with replacing(path, like) as file:
        file.write(content)


def copy_permissions(source: Path, target: Path) -> None:
    """Let no one open ``target`` who could not open ``source``, if that exists."""
    if not source.exists():
        return
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if status.st_gid != target.stat().st_gid:
        try:
            os.chown(target, -1, status.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # Some network drives have no permissions to set.
        target.chmod(mode)


def partial_path(path: Path) -> Path:
    """A hidden name beside ``path``, to write under until all is written."""
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")


def partials_of(path: Path) -> list[Path]:
    """What killed processes have left beside ``path``."""
    return list(path.parent.glob(f".{glob.escape(path.name[:100])}.{'[0-9a-f]' * 8}.partial"))


def is_one_of_many() -> bool:
    """Whether this process is a rank of a job, as torchrun, Fabric and Slurm mark it."""
    return any(os.environ.get(name, "1") != "1" for name in ("WORLD_SIZE", "SLURM_NTASKS"))


def in_turn(path: Path) -> FileLock:
    """Keep this user's other threads and processes on this machine from ``path``. A kill frees it."""
    name = hashlib.sha256(os.fsencode(path.resolve()) + os.fsencode(Path.home())).hexdigest()[:16]
    return FileLock(Path(tempfile.gettempdir()) / f"chisel-torch-{name}.lock")
