"""Reading of an image of any size and colour mode as a square of 8-bit pixels."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from tsa.errors import InputError

# Only these formats can have more than 8 bits.
_DEEP = (".png", ".pgm", ".pnm", ".tif", ".tiff")
_JPEG = (".jfif", ".jpe", ".jpeg", ".jpg")
_SUFFIXES = (*_DEEP, *_JPEG, ".avif", ".bmp", ".gif", ".pbm", ".ppm", ".webp")
# Pillow would also try formats such as EPS, for which it starts another program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")


def is_image(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def read_image(
    path: Path, size: int, channels: int, levels: tuple[float, float] | None = None
) -> np.ndarray:
    """Return the upright image's central square, scaled, as (channels, size, size).

    `levels` are black and white in deep images. By default white is 1 for floats, or else 65,535.
    """
    with _opened(path) as stored:
        # A JPEG can be decoded at a fraction of its size, in a fraction of the time.
        stored.draft(None, (2 * size, 2 * size))
        image = ImageOps.exif_transpose(stored)
        # Pillow's conversion clips deep pixels at 255, which leaves a white picture.
        if image.mode[0] in "IF":
            black, white = levels or (0, 1 if image.mode == "F" else 65535)
            scaled = (np.asarray(image, np.float32) - black) / (white - black) * 255
            image = Image.fromarray(np.nan_to_num(scaled).round().clip(0, 255).astype(np.uint8))
        # The colour under a transparent pixel is arbitrary, and viewers show white.
        if image.has_transparency_data:
            page = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(page, image.convert("RGBA"))
        image = image.convert("RGB").convert("L" if channels == 1 else "RGB")
    square = np.asarray(ImageOps.fit(image, (size, size)))
    return square.reshape(size, size, channels).transpose(2, 0, 1)


def fitting_levels(files: Iterable[Path]) -> tuple[float, float] | None:
    """Return black and white for all deep images, if the default would flatten or clip them."""
    low, high, white = math.inf, -math.inf, 1
    for file in (file for file in files if file.suffix.lower() in _DEEP):
        with _opened(file) as image:
            pixels = np.ma.masked_invalid(np.asarray(image) if image.mode[0] in "IF" else [])
            if pixels.count():
                low, high = min(low, float(pixels.min())), max(high, float(pixels.max()))
                white = white if image.mode == "F" else 65535
    if low >= high or (low >= 0 and high <= white and high - low >= white / 4):
        return None
    return (0, 255) if low >= 0 and 64 <= high <= 255 else (low, high)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as stored:
            yield stored
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read the image {path} ({error}). Replace or remove it.") from None
