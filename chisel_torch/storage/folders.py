"""Saved results and checkpoints: a JSON manifest and one safetensors file (docs/formats.md)."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch

from chisel_torch import limits
from chisel_torch.errors import ChiselError, InputError
from chisel_torch.files.atomic import in_turn, is_one_of_many, partial_path, write_file
from chisel_torch.storage.codec import Packer, Unpacker
from chisel_torch.storage.format_1.migration import Format1Unpacker
from chisel_torch.version import __version__

FORMAT = 3
_UNPACKERS = {1: Format1Unpacker, 2: Unpacker, 3: Unpacker}
#: What a crash may leave in a folder that was there before.
_LEFTOVERS = ("weights-*.safetensors", ".*.partial")
#: What belongs to one run, and so goes when another takes its place.
_OF_A_RUN = ("weights-*.safetensors", "report.html", "rule.json", "rule-[0-9].json", "rule-[0-9][0-9].json")


def check_free(folder: Path, kind: str, overwrite: bool) -> None:
    """Refuse a folder that saving would clobber."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to save in.")
    if (folder / f"{kind}.json").exists():
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run. Choose another folder, or overwrite (--overwrite)."
            )
    elif folder.exists() and set(folder.iterdir()) - {
        path for each in _LEFTOVERS for path in folder.glob(each)
    }:
        raise InputError(f"{folder} holds other files. Choose a new or empty folder.")


def write(folder: Path, kind: str, value: Any, overwrite: bool, run: str = "") -> None:
    """Save ``value``. A crash at any moment leaves either what was there before or the whole new run.

    Args:
        run: what identifies the value. A rank that finds it saved by another rank has nothing left to do.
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
                _write(folder, kind, value, overwrite, run)
        except (InputError, OSError):
            if not is_saved():  # A rank on another machine may have been first.
                raise


def _write(folder: Path, kind: str, value: Any, overwrite: bool, run: str) -> None:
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
    if folder.exists():
        # The manifest names its weights, so replacing it switches runs in one step.
        _write_all(folder, files)
        for stale in [path for each in _OF_A_RUN for path in folder.glob(each)]:
            if stale.name not in files:
                stale.unlink(missing_ok=True)
        return
    staging = partial_path(folder.resolve())
    try:
        staging.mkdir(parents=True)
        _write_all(staging, files)
        staging.replace(folder.resolve())
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def read(
    folder: Path, kind: str, expected: type, allow_pickle: bool, module: Any, collate_fn: Any = None
) -> tuple[Any, int]:
    """Load what ``write`` saved, and give the format that it was in."""
    path = folder / f"{kind}.json"
    if not path.is_file():
        raise InputError(f"{folder} holds no saved {kind}: it has no {path.name}.")
    try:
        manifest = json.loads(_read_within(path, limits.MANIFEST_BYTES))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{folder} is in format {manifest['format']}, which is newer than this chisel_torch reads "
                f"(format {FORMAT}). Upgrade chisel_torch."
            )
        content = {"root": manifest["root"], "objects": manifest["objects"]}
        weights = _read_within(folder / _weights_name(manifest["weights"]), limits.WEIGHT_BYTES)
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
    except ChiselError:
        raise
    except Exception as error:
        raise InputError(
            f"The saved {kind} in {folder} is damaged ({type(error).__name__}: {error}). Restore it from a "
            "copy."
        ) from error


def _write_all(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        write_file(folder / name, content)


def _weights_name(digest: str) -> str:
    return f"weights-{int(digest[:12], 16):012x}.safetensors"


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _read_within(path: Path, limit: int) -> bytes:
    if path.stat().st_size > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes for a saved run.")
    return path.read_bytes()
