"""Covariates that are the paths of files, which must not be taken for texts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chisel_torch.errors import InputError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp")
_DATA_SUFFIXES = tuple(
    f".{suffix}"
    for suffix in [
        "npy",
        "npz",
        "pt",
        "pth",
        "safetensors",
        "h5",
        "hdf5",
        "mat",
        "pkl",
        "dcm",
        "dicom",
        "nii",
        "gz",
        "nrrd",
        "mha",
        "svs",
        "heic",
        "avif",
        "svg",
        "wav",
        "mp3",
        "flac",
        "ogg",
        "mp4",
        "avi",
        "mov",
        "edf",
        "pdf",
        "txt",
        "csv",
        "json",
        "parquet",
    ]
)


def is_array_file(item: Any) -> bool:
    """Whether it is the path of a ``.npy`` file."""
    return isinstance(item, str | os.PathLike) and str(item).lower().endswith(".npy")


def read_array(path: Any) -> np.ndarray:
    """The numbers in a ``.npy`` file. No pickle is run."""
    try:
        array = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"The array {str(path)!r} cannot be read: {error}.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The array {str(path)!r} holds {array.dtype}. It must hold numbers.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True)
class ArrayFiles:
    """A Dataset of ``.npy`` files, each read when it is needed."""

    paths: Sequence[Any]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, row: int) -> np.ndarray:
        return read_array(self.paths[row])


def opened(x: Any) -> Any:
    """A list of ``.npy`` paths as their arrays. Paths of other files, apart from images, are refused."""
    if not isinstance(x, list | tuple) or not x:
        return x
    if all(map(is_array_file, x)):
        return ArrayFiles(x)
    if not all(
        str(item).lower().endswith(IMAGE_SUFFIXES) for item in x if isinstance(item, str | os.PathLike)
    ):
        refuse_paths(x, "The covariates")
    return x


def refuse_paths(items: Sequence[Any], what: str) -> None:
    """Refuse texts that are all the names of files. A ``Path`` of no known type is tried as an image."""
    given = [item for item in items if isinstance(item, os.PathLike) or (isinstance(item, str) and item)]
    if given and all(_names_a_file(item) for item in given):
        odd = next((item for item in given if not str(item).lower().endswith(IMAGE_SUFFIXES)), given[0])
        raise InputError(
            f"{what} are paths of files, such as {str(odd)!r}, and not texts. Only images and .npy files are "
            "read by their paths, with one in every row (image_columns=, in a table). For any other type, "
            "pass a torch Dataset that reads one file and returns a tensor or a text."
        )


def _names_a_file(item: Any) -> bool:
    name = str(item)
    known = name.lower().endswith(_DATA_SUFFIXES + IMAGE_SUFFIXES)
    return known or (isinstance(item, str) and bool(os.path.splitext(name)[1]) and os.path.isfile(name))
