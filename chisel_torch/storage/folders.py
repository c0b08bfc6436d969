"""Saved results and checkpoints: a JSON manifest and one safetensors file (docs/formats.md)."""

import errno
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch

from chisel_torch import limits
from chisel_torch.errors import ChiselError, InputError
from chisel_torch.storage.atomic import NO_SPACE, in_turn, is_one_of_many
from chisel_torch.storage.codec import Packer, Unpacker
from chisel_torch.storage.migrations.format_1 import Format1Unpacker
from chisel_torch.storage.migrations.format_3 import Format3Unpacker
from chisel_torch.storage.placing import PARTIAL, WEIGHTS, matching, place
from chisel_torch.version import __version__

FORMAT = 4
_UNPACKERS = {1: Format1Unpacker, 2: Format3Unpacker, 3: Format3Unpacker, 4: Unpacker}


def check_free(folder: Path, kind: str, overwrite: bool) -> None:
    """Refuse a folder that saving would clobber."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to save in.")
    if (folder / f"{kind}.json").exists():
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run. Choose another folder, or overwrite (--overwrite)."
            )
    elif folder.exists() and set(folder.iterdir()) - matching(folder, WEIGHTS, PARTIAL):
        raise InputError(f"{folder} holds other files. Choose a new or empty folder.")


def write(
    folder: Path,
    kind: str,
    value: Any,
    overwrite: bool,
    run: str = "",
    companions: Mapping[str, bytes] | None = None,
) -> None:
    """Save ``value``. A crash at any moment leaves either what was there before or the whole new run.

    Args:
        run: what identifies the value. A rank that finds it saved by another rank has nothing left to do.
        companions: the files, such as a report, that come and go with it.
    """

    def is_saved() -> bool:
        path = folder / f"{kind}.json"
        if not (run and is_one_of_many() and path.is_file()):
            return False
        with path.open("rb") as manifest:
            return run.encode() in manifest.read(1000)

    with in_turn(folder):
        try:
            if not is_saved():
                _write(folder, kind, value, overwrite, run, companions or {})
        except (InputError, OSError):
            if not is_saved():  # A rank on another machine may have been first.
                raise


def _write(
    folder: Path, kind: str, value: Any, overwrite: bool, run: str, companions: Mapping[str, bytes]
) -> None:
    check_free(folder, kind, overwrite)
    packer = Packer()
    content = {"root": packer.pack(value), "objects": packer.objects}
    weights = safetensors.torch.save(packer.tensors)
    digest = hashlib.sha256(weights).hexdigest()
    manifest = {
        "format": FORMAT,
        "written_by": __version__,
        "run": run,
        "weights": digest,
        "checksum": _checksum(content),
    }
    files = {_weights_name(digest): weights, f"{kind}.json": json.dumps(manifest | content).encode()}
    try:
        place(folder, f"{kind}.json", files | dict(companions))
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        message = f"The disk is full, so the {kind} was not saved. Whatever was in {folder} is as it was."
        raise OSError(error.errno, message) from None


def read(
    folder: Path, kind: str, expected: type, allow_pickle: bool, module: Any, collate_fn: Any = None
) -> tuple[Any, int]:
    """Load what ``write`` saved, and give the format that it was in."""
    path = folder / f"{kind}.json"
    if not path.is_file():
        raise InputError(f"{folder} holds no saved {kind}: it has no {path.name}.")
    try:
        try:
            manifest, weights = _files(path)
        except FileNotFoundError:  # Another save may have replaced the run between its two files.
            with in_turn(folder):
                manifest, weights = _files(path)
        content = {"root": manifest["root"], "objects": manifest["objects"]}
        if (hashlib.sha256(weights).hexdigest(), _checksum(content)) != (
            manifest["weights"],
            manifest["checksum"],
        ):
            raise ValueError("its checksum does not match")
        unpacker = _UNPACKERS[manifest["format"]](
            content["objects"], safetensors.torch.load(weights), allow_pickle, module, collate_fn
        )
        value = unpacker.unpack(content["root"])
        if not isinstance(value, expected):
            raise ValueError(f"it holds no {kind}")
        return value, manifest["format"]
    except (ChiselError, PermissionError):
        raise
    except Exception as error:
        if _is_lack_of_memory(error):
            raise MemoryError(
                f"The memory ran out while the {kind} in {folder} was opened. Free some, and try again."
            ) from error
        raise InputError(
            f"The saved {kind} in {folder} is damaged ({type(error).__name__}: {error}). Restore it from a "
            "copy."
        ) from error


def _files(path: Path) -> tuple[dict[str, Any], bytes]:
    """The manifest at this path, and the weights that it names."""
    manifest = json.loads(_read_within(path, limits.MANIFEST_BYTES))
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{path.parent} is in format {manifest['format']}, which is newer than this chisel_torch reads "
            f"(format {FORMAT}). Upgrade chisel_torch."
        )
    return manifest, _read_within(path.with_name(_weights_name(manifest["weights"])), limits.WEIGHT_BYTES)


def _is_lack_of_memory(error: Exception) -> bool:
    """Torch's allocator raises a plain RuntimeError."""
    is_torchs = isinstance(error, RuntimeError) and "allocate memory" in str(error)
    is_the_systems = isinstance(error, OSError) and error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or is_torchs or is_the_systems


def _weights_name(digest: str) -> str:
    return f"weights-{int(digest[:12], 16):012x}.safetensors"


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _read_within(path: Path, limit: int) -> bytes:
    if path.stat().st_size > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes for a saved run.")
    return path.read_bytes()
