"""Measure the memory that a sample takes in a training step, and choose a micro-batch from it."""

import gc
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tsa.resizing.layout import Layout
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.samples import Draws

# About a server's last-level cache. It is not read from the machine, and nothing is timed, so
# that a run rounds the same way wherever it is repeated.
_CPU_BYTES = 48 * 2**20
_GPU_FRACTION = 1 / 8
_LARGEST = 8192
# BatchNorm's statistics get poor below this.
_SMALLEST_WITH_BATCH_NORM = 16
_LIGHT_PASS_BYTES = 256 * 2**20


def bytes_per_sample(measured: MeasuredModel, samples: Draws) -> int:
    """Return what one more sample adds to the tensors that are saved for the backward pass."""
    points = []
    for count in (2, 6):
        with measured.dry_run():
            chunk = next(samples.glimpse(count, "footprint", Layout(micro_batch=count)))
            points.append((chunk.counted, saved_bytes(measured, chunk.batch)))
    (few, few_bytes), (more, more_bytes) = points
    return max(1, (more_bytes - few_bytes) // max(1, more - few))


def fitting_micro_batch(measured: MeasuredModel, sample_bytes: int, agreed: bool = True) -> int:
    """Return the largest power of two that fits a CPU's cache, or a fraction of a GPU's memory.

    With `agreed`, every rank must call it, and gets the smallest of their results.
    """
    device = measured.ranks.device
    room = _CPU_BYTES
    if device.type == "cuda":
        room = int(torch.cuda.get_device_properties(device).total_memory * _GPU_FRACTION)
    # Chunks smaller than the weights spend their time on reading the weights.
    room = max(room, 2 * sum(p.numel() * p.element_size() for p in measured.parameters))
    smallest = _SMALLEST_WITH_BATCH_NORM if measured.has_batch_norm() else 1
    fitting = min(_LARGEST, max(smallest, room // sample_bytes))
    fitting = 1 << (fitting.bit_length() - 1)
    return measured.ranks.least(fitting) if agreed else fitting


def pass_is_light(sample_bytes: int, set_size: int | None) -> bool:
    """Return True if a pass over the whole set takes no longer than some tens of small steps."""
    return sample_bytes * (set_size or 1) <= _LIGHT_PASS_BYTES


def saved_bytes(measured: MeasuredModel, batch: Any) -> int:
    """Return the memory of a forward pass, without the weights. Call it in a dry run.

    This is what is saved for the backward pass. Frozen layers save nothing, but still need room
    for their largest input and output.
    """
    sizes: dict[int, int] = {}
    weights = {p.data_ptr() for p in measured.module.parameters()}

    def record(tensor: Tensor) -> Tensor:
        values = tensor if tensor.layout == torch.strided else tensor.to_sparse()._values()
        if values.data_ptr() not in weights:
            sizes[values.data_ptr()] = values.numel() * values.element_size()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(record, lambda x: x), _Unsaved(weights) as mode:
        measured.loss(measured.to_device(batch))
    return max(sum(sizes.values()), 2 * mode.largest)


class _Unsaved(TorchFunctionMode):
    """Record the largest tensor that is computed with no gradient."""

    def __init__(self, weights: set[int]) -> None:
        super().__init__()
        self.largest, self._weights = 0, weights

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_plain = type(result) is Tensor and result.layout == torch.strided
        is_new = is_plain and not (result.requires_grad or result._is_view())
        if is_new and result.data_ptr() not in self._weights:
            self.largest = max(self.largest, result.nbytes)
        return result


def is_out_of_memory(error: BaseException) -> bool:
    causes = ("out of memory", "can't allocate memory", "_ALLOC_FAILED")
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(cause in str(error) for cause in causes)
    )


def free_memory() -> None:
    gc.collect()
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
