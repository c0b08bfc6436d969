"""Images from files, PIL or arrays, as tensors of one size."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch.nn.functional import interpolate

from chisel_torch import limits
from chisel_torch.errors import InputError


def open_image(source: Any, size: int | None = None) -> Image.Image:
    """An upright RGB image, with transparency on white. ``size`` lets a JPEG decode no larger than needed."""
    if isinstance(source, Image.Image):
        return _as_rgb(source)
    if not isinstance(source, str | os.PathLike):
        pixels = (image_tensor([source], None)[0].clamp(0, 1) * 255).byte()
        return Image.fromarray(pixels.permute(1, 2, 0).numpy())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(source) as image:
                if image.width * image.height > limits.IMAGE_PIXELS:
                    raise ValueError(f"it has more than {limits.IMAGE_PIXELS:,} pixels")
                if size:
                    image.draft(None, (2 * size, 2 * size))
                return _as_rgb(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"The image {str(source)!r} cannot be read: {error}.") from None


def _as_rgb(image: Image.Image) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I;16"):
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def check_images(sources: Iterable[tuple[Any, Any]], where: str) -> None:
    """Decode the file of each (row, source) pair, and name the rows that fail."""
    faults = []
    for row, source in sources:
        try:
            if not isinstance(source, str | os.PathLike | Image.Image) and not hasattr(source, "shape"):
                raise InputError("The image is missing.")
            open_image(source, 16)
        except InputError as error:
            faults.append(f"Row {row}{where}: {error}")
    if faults:
        more = f" And {len(faults) - 5} more." if len(faults) > 5 else ""
        raise InputError(" ".join(faults[:5]) + f"{more} Mend or replace those files, or drop their rows.")


def image_tensor(images: Any, size: int | None) -> torch.Tensor:
    """A batch as float32 RGB from 0 to 1, (n, 3, size, size).

    Arrays are (height, width), channels first or channels last. Integers run to 255, and floats to 1.
    """
    if isinstance(images, np.ndarray | torch.Tensor):
        batch = torch.tensor(images) if isinstance(images, np.ndarray) else images.cpu()
        batch = batch.float() if batch.is_floating_point() else batch / 255
        if batch.ndim == 3:
            batch = batch[:, None]
        elif batch.shape[1] > 4:
            batch = batch.permute(0, 3, 1, 2)
        if batch.shape[1] not in (1, 3, 4):
            raise InputError(
                f"An image needs 1, 3 or 4 channels, but its shape is {tuple(images.shape[1:])}."
            )
        if batch.shape[1] == 4:
            batch = batch[:, :3] * batch[:, 3:] + 1 - batch[:, 3:]
        if size and batch.shape[2:] != (size, size):
            batch = interpolate(batch, size=(size, size), mode="bilinear", antialias=True)
        return batch.expand(-1, 3, -1, -1)
    arrays = (item if hasattr(item, "shape") else np.asarray(open_image(item, size)) for item in images)
    return torch.cat([image_tensor(array[None], size) for array in arrays])
