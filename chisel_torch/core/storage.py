"""Saved results and checkpoints: a JSON manifest and one safetensors file (docs/formats.md)."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch

from chisel_torch import __version__, limits
from chisel_torch.core.codec import Packer, Unpacker
from chisel_torch.errors import ChiselError, InputError

FORMAT = 1


def check_free(folder: Path, kind: str, overwrite: bool) -> None:
    """Refuse a folder that saving would clobber."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to save in.")
    if (folder / f"{kind}.json").exists():
        if not overwrite:
            raise InputError(
                f"{folder} already holds a run. Choose another folder, or overwrite (--overwrite)."
            )
    elif folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds other files. Choose a new or empty folder.")


def write_file(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that it is never seen half written."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(folder: Path, kind: str, value: Any, overwrite: bool) -> None:
    """Save ``value``. A crash at any moment leaves either what was there before or the whole new run."""
    check_free(folder, kind, overwrite)
    packer = Packer()
    content = {"root": packer.pack(value), "objects": packer.objects}
    weights = safetensors.torch.save(packer.tensors)
    digest = hashlib.sha256(weights).hexdigest()
    manifest = {
        "format": FORMAT,
        "written_by": __version__,
        "weights": digest,
        "checksum": _checksum(content),
    }
    files = {_weights_name(digest): weights, f"{kind}.json": json.dumps(manifest | content).encode()}
    if (folder / f"{kind}.json").exists():
        # The manifest names its weights, so replacing it switches runs in one step.
        _write_all(folder, files)
        for stale in (*folder.glob("weights-*.safetensors"), folder / "report.html", folder / "rule.json"):
            if stale.name not in files:
                stale.unlink(missing_ok=True)
        return
    staging = folder.resolve().with_name(f".{folder.resolve().name}.{secrets.token_hex(4)}.partial")
    try:
        staging.mkdir(parents=True)
        _write_all(staging, files)
        staging.replace(folder.resolve())
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def read(folder: Path, kind: str, expected: type, allow_pickle: bool, module: Any) -> Any:
    """Load what ``write`` saved."""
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
        unpacker = Unpacker(content["objects"], safetensors.torch.load(weights), allow_pickle, module)
        value = unpacker.unpack(content["root"])
        if not isinstance(value, expected):
            raise ValueError(f"it holds no {kind}")
        return value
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
