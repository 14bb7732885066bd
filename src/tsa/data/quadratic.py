"""The gradient noise of the quadratic problem, an endless stream."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from tsa.data.sets import SampleSet, TensorSet
from tsa.data.source import Source

# Enough numbers to pay for seeding a generator, and few enough to draw for a single sample.
BLOCK_NUMBERS = 8192
# An endless stream has no share to hold out.
VALIDATION_SAMPLES = 1024


class NoiseStream(SampleSet, IterableDataset[Any]):
    """Samples ξ ~ N(0, w/dim · I), each decided by the seed and its position. Labels are 0."""

    endless = True

    def __init__(self, dim: int, w: float, seed: int) -> None:
        self.dim, self.w, self.seed = dim, w, seed
        self._block_length = max(1, BLOCK_NUMBERS // dim)
        self._last_block: tuple[int, np.ndarray] | None = None

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The batch of the samples at these positions of the stream."""
        blocks, offsets = np.divmod(indices.numpy(), self._block_length)
        noise = np.empty((len(blocks), self.dim), np.float32)
        start = 0
        for last in [*np.flatnonzero(blocks[1:] != blocks[:-1]).tolist(), len(blocks) - 1]:
            if last >= start:
                noise[start : last + 1] = self._block(int(blocks[last]))[offsets[start : last + 1]]
            start = last + 1
        return torch.from_numpy(noise), torch.zeros(len(blocks), dtype=torch.int64)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        worker = get_worker_info()
        for position in count() if worker is None else count(worker.id, worker.num_workers):
            noise, labels = self.gather(torch.tensor([position]))
            yield noise[0], labels[0]

    def known_constants(self) -> dict[str, float]:
        return {"w": self.w}

    def content(self) -> Iterator[np.ndarray]:
        # Seeds are draws from one problem, so that their runs can be pooled.
        yield np.array([self.dim, self.w], np.float64)

    def _block(self, number: int) -> np.ndarray:
        if self._last_block is None or self._last_block[0] != number:
            seeds = np.random.SeedSequence(self.seed % 2**64, spawn_key=[number % 2**64])
            shape = (self._block_length, self.dim)
            block = np.random.default_rng(seeds).standard_normal(shape, np.float32)
            self._last_block = (number, block * math.sqrt(self.w / self.dim))
        return self._last_block[1]


class QuadraticNoise(Source):
    """The data of `model=quadratic`: vectors of `dim` numbers whose covariance has trace `w`."""

    def __init__(
        self, dim: int = 20, w: float = 1.0, workers: int = 0, seed: int = 0, val: float = 0.0
    ) -> None:
        super().__init__(None, workers, val)
        self.dim, self.w, self.seed = dim, float(w), seed

    def load(self) -> None:
        self.input_shape = (self.dim,)
        self.train_set = NoiseStream(self.dim, self.w, self.seed)
        if self.val:
            # Training never reaches the positions before the first.
            before_first = torch.arange(-VALIDATION_SAMPLES, 0)
            self.val_set = TensorSet(*NoiseStream(self.dim, self.w, 0).gather(before_first))
