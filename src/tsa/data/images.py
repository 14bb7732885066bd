"""Turns an image file of any size and colour mode into a square of 8-bit pixels."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from tsa.errors import InputError

SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in (
        *("avif", "bmp", "gif", "jfif", "jpe", "jpeg", "jpg", "pbm", "pgm", "png", "pnm", "ppm"),
        *("tif", "tiff", "webp"),
    )
)
# Pillow would also try formats such as EPS, for which it starts another program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")
_MAYBE_DEEP = (".png", ".pgm", ".pnm", ".tif", ".tiff")
_DEEP_WHITE = 65535


class Levels(NamedTuple):
    """The values that are black and white in images of more than 8 bits."""

    black: float
    white: float


def read_image(path: Path, size: int, channels: int, levels: Levels | None = None) -> np.ndarray:
    """The upright image's central square, scaled, as (channels, size, size).

    With no `levels`, white is 1 for floats and 65,535 for deep whole numbers.
    """
    with _opened(path) as stored:
        # A JPEG can be decoded at a fraction of its size, for a fraction of the time.
        stored.draft(None, (2 * size, 2 * size))
        image = _opaque(_eight_bit(ImageOps.exif_transpose(stored), levels))
    square = ImageOps.fit(image.convert("L" if channels == 1 else "RGB"), (size, size))
    return np.asarray(square).reshape(size, size, channels).transpose(2, 0, 1)


def fitting_levels(files: Iterable[str]) -> Levels | None:
    """One scale for all the deep images, if their usual one would flatten or clip them."""
    low, high, white = math.inf, -math.inf, 1
    for file in files:
        if Path(file).suffix.lower() not in _MAYBE_DEEP:
            continue
        with _opened(Path(file)) as image:
            if _is_deep(image) and (pixels := np.ma.masked_invalid(np.asarray(image))).count():
                low, high = min(low, float(pixels.min())), max(high, float(pixels.max()))
                white = white if image.mode == "F" else _DEEP_WHITE
    if low >= high or (low >= 0 and high <= white and high - low >= white / 4):
        return None
    return Levels(0, 255) if low >= 0 and 64 <= high <= 255 else Levels(low, high)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as stored:
            yield stored
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read the image {path} ({error}). Replace or remove it.") from None


def _is_deep(image: Image.Image) -> bool:
    return image.mode == "F" or image.mode.startswith("I")


def _eight_bit(image: Image.Image, levels: Levels | None) -> Image.Image:
    """Pillow's own conversion clips deeper pixels at 255, which leaves a white picture."""
    if not _is_deep(image):
        return image
    pixels = np.asarray(image, np.float32)
    if levels is not None:
        scaled = (pixels - levels.black) / (levels.white - levels.black) * 255
    else:
        scaled = pixels * 255 if image.mode == "F" else pixels / 257
    return Image.fromarray(np.nan_to_num(scaled).round().clip(0, 255).astype(np.uint8))


def _opaque(image: Image.Image) -> Image.Image:
    """On white, as a viewer shows it: the colour under a transparent pixel is arbitrary."""
    if not image.has_transparency_data:
        return image.convert("RGB")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
