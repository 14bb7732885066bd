"""The 8×8 handwritten digits that come with scikit-learn."""

import numpy as np

from tsa.data.image_source import ImageSource


class Digits(ImageSource):
    """1,438 training images, and 359 test images: every fifth image of the file."""

    white = 16
    safe_changes = ("crop",)

    def read(self, train: bool) -> tuple[np.ndarray, np.ndarray]:
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        split = (np.arange(len(labels)) % 5 != 4) == train
        return pixels[split].reshape(-1, 1, 8, 8), labels[split]
