"""Turns an image file of any size and colour mode into a square of 8-bit pixels."""

from pathlib import Path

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


def read_image(path: Path, size: int, channels: int) -> np.ndarray:
    """The upright image's central square, scaled, as (channels, size, size)."""
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as stored:
            # A JPEG can be decoded at a fraction of its size, for a fraction of the time.
            stored.draft(None, (2 * size, 2 * size))
            image = _opaque(_eight_bit(ImageOps.exif_transpose(stored)))
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read the image {path} ({error}). Replace or remove it.") from None
    square = ImageOps.fit(image.convert("L" if channels == 1 else "RGB"), (size, size))
    return np.asarray(square).reshape(size, size, channels).transpose(2, 0, 1)


def _eight_bit(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips deeper pixels at 255, which leaves a white picture."""
    if image.mode != "F" and not image.mode.startswith("I"):
        return image
    pixels = np.nan_to_num(np.asarray(image, np.float32))
    scaled = pixels * 255 if image.mode == "F" else pixels / 257
    return Image.fromarray(scaled.round().clip(0, 255).astype(np.uint8))


def _opaque(image: Image.Image) -> Image.Image:
    """On white, as a viewer shows it: the colour under a transparent pixel is arbitrary."""
    if not image.has_transparency_data:
        return image.convert("RGB")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
