"""The memory that a sample takes in a training step, and the micro-batch that follows from it."""

import gc
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tsa.resizing.layout import Layout
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.rehearsal import rehearsal
from tsa.resizing.samples import Draws

# About a server's last-level cache. It is not read from the machine, and nothing is timed, so
# that a run rounds the same way wherever it is repeated.
_CPU_BYTES = 48 * 2**20
_GPU_SHARE = 1 / 8
_LARGEST = 8192
# BatchNorm's statistics get poor below this.
_SMALLEST_WITH_BATCH_NORM = 16
_LIGHT_PASS_BYTES = 256 * 2**20


def bytes_per_sample(measured: MeasuredModel, samples: Draws) -> int:
    """What one more sample adds to the tensors that are kept for the backward pass."""
    (few, few_bytes), (more, more_bytes) = (_saved_bytes(measured, samples, n) for n in (2, 6))
    return max(1, (more_bytes - few_bytes) // max(1, more - few))


def fitting_micro_batch(measured: MeasuredModel, sample_bytes: int, agreed: bool = True) -> int:
    """The largest power of two that fits a CPU's cache, or a share of a GPU's memory.

    All processes must ask for one that is `agreed`.
    """
    device = measured.ranks.device
    room = _CPU_BYTES
    if device.type == "cuda":
        room = int(torch.cuda.get_device_properties(device).total_memory * _GPU_SHARE)
    # Chunks smaller than the weights spend their time on reading the weights.
    room = max(room, 2 * sum(p.numel() * p.element_size() for p in measured.parameters))
    smallest = _SMALLEST_WITH_BATCH_NORM if measured.has_batch_norm() else 1
    fitting = min(_LARGEST, max(smallest, room // sample_bytes))
    fitting = 1 << (fitting.bit_length() - 1)
    return measured.ranks.least(fitting) if agreed else fitting


def pass_is_light(sample_bytes: int, set_size: int | None) -> bool:
    """Whether a pass over the whole set takes no longer than some tens of small steps."""
    return sample_bytes * (set_size or 1) <= _LIGHT_PASS_BYTES


def _saved_bytes(measured: MeasuredModel, samples: Draws, count: int) -> tuple[int, int]:
    with rehearsal(measured):
        chunk = next(samples.glimpse(count, "footprint", Layout(micro_batch=count)))
        return chunk.counted, saved_bytes(measured, chunk.batch)


def saved_bytes(measured: MeasuredModel, batch: Any) -> int:
    """The memory of a forward pass, beside the weights. Call it `undisturbed`.

    It is what is kept for the backward pass. Frozen layers keep nothing, and need room for their
    largest input and output all the same.
    """
    sizes: dict[int, int] = {}
    weights = {p.data_ptr() for p in measured.module.parameters()}

    def note(tensor: Tensor) -> Tensor:
        values = tensor if tensor.layout == torch.strided else tensor.to_sparse()._values()
        if values.data_ptr() not in weights:
            sizes[values.data_ptr()] = values.numel() * values.element_size()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x), _Unsaved(weights) as unsaved:
        measured.loss(measured.to_device(batch))
    return max(sum(sizes.values()), 2 * unsaved.largest)


class _Unsaved(TorchFunctionMode):
    """Notes the largest tensor that is computed with no gradient."""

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
