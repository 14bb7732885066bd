"""Check that all ranks, and a resumed run, have the same training set."""

import math
from collections.abc import Mapping
from typing import Any
from zlib import crc32

import numpy as np
import torch
from torch.utils.data import TensorDataset

from tsa.errors import InputError
from tsa.ranks import Ranks
from tsa.resizing.layout import Layout
from tsa.resizing.order import Cursor
from tsa.resizing.samples import Samples
from tsa.resizing.streamed import StreamedSamples
from tsa.seeds import kept_random_state

_SAMPLES = 32
_TENSOR_SAMPLES = 16_384


def checked_fingerprint(samples: Samples, ranks: Ranks, state: dict[str, Any]) -> dict[str, Any]:
    """Return the fingerprint to save, or raise if it differs between ranks or from `state`'s.

    A difference counts only if a second reading confirms it, because a data set may have
    randomness that seeding cannot reach.
    """
    size, sums = samples.size, _read_sums(samples)
    is_stream = isinstance(samples, StreamedSamples)
    gathered = ranks.gather((size, sums))
    first_size, first_sums = gathered[0]
    if any(other != first_size for other, _ in gathered) or (
        not all(_is_close(other, first_sums) for _, other in gathered)
        and (is_stream or ranks.all(_is_close(sums, _read_sums(samples))))
    ):
        raise InputError(
            "The processes have different training data. TSABatchCallback gives each its "
            "share of every batch, so the data set must not be split by rank, and any random "
            "split must be seeded alike on all of them. With keep_recipe=True each process "
            "reads its own loader."
        )
    if not state:
        return {"size": size, "sums": sums}
    # `saved` is from the start of the run. The size may have changed between epochs since then.
    saved = state["data"]
    # Format 1 summed other samples of a stream, and marked those sums with `repeats`.
    is_comparable = size == saved["size"] and not (is_stream and saved.get("repeats"))
    differs = is_comparable and saved["sums"] and not _is_close(saved["sums"], sums)
    is_resized = size not in (saved["size"], state["set_size"])
    if is_resized or (differs and _is_close(sums, _read_sums(samples))):
        sizes = f" (from {saved['size']} samples to {size})" if is_resized else ""
        raise InputError(
            f"The training data has changed since the checkpoint{sizes}. "
            "Resume with the same data, or load only the weights and start a new run."
        )
    return saved


def _read_sums(samples: Samples) -> list[float]:
    """Sum the columns of some samples. A hash would not allow for another machine's rounding."""
    count = _TENSOR_SAMPLES if type(samples.loader.dataset) is TensorDataset else _SAMPLES
    # A stream is read from its start, and left open for training.
    samples.close()
    samples.go_to(Cursor())
    with kept_random_state():
        sums = [_sums(c.batch) for c in samples.glimpse(count, "fingerprint", Layout(_SAMPLES))]
    return [math.fsum(column) for column in zip(*sums, strict=False)]


def _is_close(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-6, atol=1e-6)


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
