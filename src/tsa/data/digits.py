"""The 8×8 handwritten digits that come with scikit-learn."""

from functools import cache

import numpy as np

from tsa.data.source import PixelSource


class Digits(PixelSource):
    """1,438 training images, and every fifth image of the file, 359 in all, for the test."""

    white = 16
    may_be_mirrored = False

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        pixels, labels = _all_digits()
        split = (np.arange(len(labels)) % 5 != 4) == train
        return pixels[split], labels[split]


@cache
def _all_digits() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    return pixels.reshape(-1, 1, 8, 8), labels
