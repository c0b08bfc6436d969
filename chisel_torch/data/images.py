"""Images from files, PIL or arrays, as tensors of one size."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch.nn.functional import interpolate, normalize

from chisel_torch import limits
from chisel_torch.data.batches import is_array
from chisel_torch.data.paths import is_array_file, read_array
from chisel_torch.errors import InputError

#: In a column's name, marks a pixel of a thumbnail.
THUMBNAIL_MARK = "::pixel "
_DEEP_MODES = ("I", "F")


def open_image(source: Any, size: int | None = None, stretch: bool = True) -> Image.Image:
    """An upright RGB image, with transparency on white. ``size`` lets a JPEG decode no larger than needed."""
    if isinstance(source, Image.Image):
        return _as_rgb(source, stretch)
    if is_array_file(source):
        source = read_array(source)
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
                return _as_rgb(image, stretch)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"The image {str(source)!r} cannot be read: {error}.") from None


def _as_rgb(image: Image.Image, stretch: bool) -> Image.Image:
    image = ImageOps.exif_transpose(image)
    if stretch and image.mode.startswith(_DEEP_MODES):
        pixels = _stretched(torch.from_numpy(np.asarray(image).astype(np.float32))[None])[0]
        image = Image.fromarray((255 * pixels).round().byte().numpy())
    elif image.mode.startswith("I;16"):
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def check_images(sources: Iterable[tuple[Any, Any]], where: str) -> None:
    """Decode the file of each (row, source) pair, and name the rows that fail."""
    faults = []
    for row, source in sources:
        try:
            if not isinstance(source, str | os.PathLike | Image.Image) and not is_array(source):
                raise InputError("The image is missing.")
            open_image(source, 16)
        except InputError as error:
            faults.append(f"Row {row}{where}: {error}")
    if faults:
        more = f" And {len(faults) - 5} more." if len(faults) > 5 else ""
        remedy = "Mend or replace those files, or leave their rows out with where= (--where)."
        raise InputError(" ".join(faults[:5]) + f"{more} {remedy}")


def channels_first(batch: torch.Tensor) -> torch.Tensor:
    """Greyscale, channels-first or channels-last images as (n, channels, height, width)."""
    if batch.ndim == 3:
        return batch[:, None]
    return batch.permute(0, 3, 1, 2) if batch.shape[1] > 4 >= batch.shape[3] else batch


def _stretched(batch: torch.Tensor) -> torch.Tensor:
    """Each image from its darkest value to its brightest. A flat one keeps its place in 16 bits."""
    low, high = (
        edge.reshape(-1, *[1] * (batch.ndim - 1)) for edge in batch.nan_to_num().flatten(1).aminmax(dim=1)
    )
    return torch.where(high > low, (batch.nan_to_num() - low) / (high - low), (low / 65535).clamp(0, 1))


def _unit_range(batch: torch.Tensor, stretch: bool) -> torch.Tensor:
    if batch.is_floating_point() or batch.dtype == torch.bool:
        return batch.float() / (1 if stretch or batch.is_floating_point() else 255)
    values = batch.float()
    if not stretch or batch.dtype == torch.uint8:
        return values / 255
    deep = ((values < 0) | (values > 255)).flatten(1).any(1) | (batch.element_size() == 2)
    return torch.where(deep.reshape(-1, *[1] * (batch.ndim - 1)), _stretched(values), values / 255)


def thumbnails(images: Any, side: int) -> np.ndarray:
    """Each image's layout as a unit vector, whatever its brightness and contrast, (n, side * side)."""
    grey = image_tensor(images, side).mean(1).flatten(1)
    return normalize(grey - grey.mean(1, keepdim=True), eps=1e-2).numpy()


def image_tensor(images: Any, size: int | None, stretch: bool = True) -> torch.Tensor:
    """A batch as float32 RGB from 0 to 1, (n, 3, size, size).

    Arrays are (height, width), channels first or channels last. Integers run to 255, and floats to 1.

    Args:
        stretch: scale an image of more than 8 bits by its own range, as few of them fill 16 bits.
    """
    if isinstance(images, np.ndarray | torch.Tensor):
        return image_batch(
            torch.tensor(images, device="cpu") if isinstance(images, np.ndarray) else images.cpu(),
            size,
            stretch,
        )
    items = (read_array(item) if is_array_file(item) else item for item in images)
    arrays = (item if is_array(item) else np.asarray(open_image(item, size, stretch)) for item in items)
    return torch.cat([image_tensor(array[None], size, stretch) for array in arrays])


def image_batch(images: torch.Tensor, size: int | None, stretch: bool = True) -> torch.Tensor:
    """``image_tensor`` of images that are one tensor, on its device."""
    batch = channels_first(_unit_range(images, stretch))
    if batch.shape[1] not in (1, 3, 4):
        raise InputError(f"An image needs 1, 3 or 4 channels, but its shape is {tuple(images.shape[1:])}.")
    if batch.shape[1] == 4:
        batch = batch[:, :3] * batch[:, 3:] + 1 - batch[:, 3:]
    if size and batch.shape[2:] != (size, size):
        batch = interpolate(batch, size=(size, size), mode="bilinear", antialias=True)
    return batch.expand(-1, 3, -1, -1)
