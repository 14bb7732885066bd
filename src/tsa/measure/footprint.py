"""The memory that a sample takes in a training step, and the micro-batch that follows from it."""

import torch
from torch import Tensor

from tsa.batching.layout import Layout
from tsa.batching.samples import Samples
from tsa.measure.subject import Subject

# About a server's last-level cache. It is not read from the machine, and nothing is timed, so
# that a run rounds the same way wherever it is repeated.
_CPU_BYTES = 48 * 2**20
_GPU_SHARE = 1 / 8
_LARGEST = 8192
# BatchNorm's statistics get poor below this.
_SMALLEST_WITH_BATCH_NORM = 16
_LIGHT_PASS_BYTES = 256 * 2**20


def bytes_per_sample(subject: Subject, samples: Samples) -> int:
    """What one more sample adds to the tensors that are kept for the backward pass."""
    (few, few_bytes), (more, more_bytes) = (_saved_bytes(subject, samples, n) for n in (2, 6))
    return max(1, (more_bytes - few_bytes) // max(1, more - few))


def fitting_micro_batch(subject: Subject, sample_bytes: int) -> int:
    """The largest power of two that fits a CPU's cache, or a share of a GPU's memory."""
    device = subject.ranks.device
    room = _CPU_BYTES
    if device.type == "cuda":
        room = int(torch.cuda.get_device_properties(device).total_memory * _GPU_SHARE)
    # Chunks smaller than the weights spend their time on reading the weights.
    room = max(room, 2 * sum(p.numel() * p.element_size() for p in subject.parameters))
    smallest = _SMALLEST_WITH_BATCH_NORM if subject.has_batch_norm() else 1
    fitting = min(_LARGEST, max(smallest, room // sample_bytes))
    return min(subject.ranks.gather(1 << (fitting.bit_length() - 1)))


def pass_is_light(sample_bytes: int, set_size: int | None) -> bool:
    """Whether a pass over the whole set takes no longer than some tens of small steps."""
    return sample_bytes * (set_size or 1) <= _LIGHT_PASS_BYTES


def _saved_bytes(subject: Subject, samples: Samples, count: int) -> tuple[int, int]:
    sizes: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        values = tensor if tensor.layout == torch.strided else tensor.to_sparse()._values()
        sizes[values.data_ptr()] = values.numel() * values.element_size()
        return tensor.detach()

    with subject.undisturbed(), torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        (chunk,) = samples.draw(count, "footprint", Layout(micro_batch=count))
        subject.loss(subject.to_device(chunk.batch))
    return chunk.counted, sum(sizes.values())
