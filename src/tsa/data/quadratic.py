"""The gradient noise of the quadratic problem, an endless stream."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from tsa.data.sets import SampleSet, TensorSet
from tsa.data.source import Source
from tsa.limits import MAX_FEATURES
from tsa.value_types import NonNegative

# Enough numbers to pay for seeding a generator, and few enough to draw for a single sample.
BLOCK_NUMBERS = 8192
# An endless stream has no fraction to hold out.
VALIDATION_SAMPLES = 1024


class NoiseStream(SampleSet, IterableDataset[Any]):
    """Samples ξ ~ N(0, w/dim · I), each decided by the seed and its position. Labels are 0."""

    endless = True

    def __init__(self, dim: int, w: float, seed: int) -> None:
        self.dim, self.w, self.seed = dim, w, seed
        self._shape = (max(1, BLOCK_NUMBERS // dim), dim)
        self._number: int | None = None

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the batch of the samples at these positions of the stream."""
        blocks, offsets = np.divmod(indices.numpy(), self._shape[0])
        noise = np.empty((len(blocks), self.dim), np.float32)
        starts = np.flatnonzero(np.diff(blocks, prepend=np.nan, append=np.nan)).tolist()
        for start, end in pairwise(starts):
            if (number := blocks[start].item()) != self._number:
                seeds = np.random.SeedSequence(self.seed % 2**64, spawn_key=[number % 2**64])
                block = np.random.default_rng(seeds).standard_normal(self._shape, np.float32)
                self._number, self._block = number, block * math.sqrt(self.w / self.dim)
            noise[start:end] = self._block[offsets[start:end]]
        return torch.from_numpy(noise), torch.zeros(len(blocks), dtype=torch.int64)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        worker = get_worker_info()
        for position in count() if worker is None else count(worker.id, worker.num_workers):
            noise, labels = self.gather(torch.tensor([position]))
            yield noise[0], labels[0]

    def known_constants(self) -> dict[str, float]:
        return {"w": self.w}

    def content(self) -> Iterator[np.ndarray]:
        # The seed is left out, so that runs with different seeds can be pooled.
        yield np.array([self.dim, self.w], np.float64)


@dataclass(eq=False, repr=False)
class QuadraticNoise(Source):
    """The data of `model=quadratic`: vectors of `dim` numbers whose covariance has trace `w`."""

    dim: Annotated[int, Field(ge=1, le=MAX_FEATURES)] = 20
    w: NonNegative = 1.0
    seed: int = 0

    def load(self) -> None:
        self.input_shape = (self.dim,)
        self.train_set = NoiseStream(self.dim, float(self.w), self.seed)
        if self.val:
            # Training never reaches negative positions.
            positions = torch.arange(-VALIDATION_SAMPLES, 0)
            self.val_set = TensorSet(*NoiseStream(self.dim, self.w, 0).gather(positions))
