"""A few numbers that tell whether a data set is still the one that a checkpoint was trained on."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict
from zlib import crc32

import numpy as np
import torch
from torch.utils.data import TensorDataset

from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor
from tsa.resizing.samples import Samples
from tsa.seeds import kept_random_state

_SAMPLES = 32
_TENSOR_SAMPLES = 16_384


class Fingerprint(TypedDict):
    """`repeats` is false for a data set with randomness that seeding cannot reach."""

    size: int | None
    sums: list[float]
    repeats: bool


def fingerprint(samples: Samples) -> Fingerprint:
    """Sums over some samples; not a hash, as another machine may round a transform differently."""
    dataset = samples.loader.dataset
    if isinstance(dataset, Iterator):
        # Reading it would use its samples up.
        return Fingerprint(size=samples.size, sums=[], repeats=False)
    count = _TENSOR_SAMPLES if type(dataset) is TensorDataset else _SAMPLES
    with kept_random_state():
        first, second = (
            _column_sums(samples.draw(count, "fingerprint", Layout(micro_batch=_SAMPLES)))
            for _ in range(2)
        )
    return Fingerprint(size=samples.size, sums=first, repeats=first == second)


def stream_head(samples: Samples) -> Fingerprint:
    """Sums over the first samples of a stream's first epoch, which it leaves open for training."""
    samples.close()
    samples.go_to(Cursor())
    with kept_random_state():
        sums = _column_sums(samples.glimpse(_SAMPLES, "head", Layout(micro_batch=_SAMPLES)))
    return Fingerprint(size=samples.size, sums=sums, repeats=False)


def _column_sums(chunks: Iterator[Chunk]) -> list[float]:
    sums = [_sums(chunk.batch) for chunk in chunks]
    return [math.fsum(column) for column in zip(*sums, strict=False)]


def same_sums(first: Fingerprint, second: Fingerprint) -> bool:
    ours, theirs = first["sums"], second["sums"]
    return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def _sums(value: Any) -> list[float]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(value.astype(np.float64))
    if isinstance(value, torch.Tensor):
        entries = value if value.layout == torch.strided else value.to_sparse().coalesce().values()
        flat = entries.detach().cpu().flatten().abs().double().nan_to_num(0, 0, 0)
        # The weights make the sum notice samples or labels that have changed places.
        return [float(flat @ torch.linspace(1, 2, len(flat), dtype=torch.float64))]
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [number for item in value for number in _sums(item)]
    if isinstance(value, str):
        return [float(crc32(value.encode(errors="replace")))]
    return [float(value)] if isinstance(value, int | float) and math.isfinite(value) else []
