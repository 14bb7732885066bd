"""Finds by a trial whether a batch's gradient is the mean of the gradients of its parts."""

import copy
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from tsa.batching.layout import Chunk
from tsa.batching.seeds import seed_globals
from tsa.measure.subject import Subject

# Well over the rounding of 32-bit floats (TF32's too), and of 16-bit ones.
_TOLERANCE, _SHORT_FLOAT_TOLERANCE = 2e-3, 2e-2
_ENTRIES_OF_EACH_TENSOR = 1024
_MODULE_INTERNALS = frozenset(vars(nn.Module()))


def dependence_on_split(subject: Subject, whole: Any, parts: Sequence[Chunk]) -> str | None:
    """What kind of loss it is, if cutting the batch `whole` into `parts` changes its gradient.

    Dropout and BatchNorm's batch statistics are turned off. It raises what the model raises.
    """
    try:
        return _compare(subject, whole, parts, kept_training=nn.RNNBase)
    except Exception:
        # Some models give a loss only in training mode.
        return _compare(subject, whole, parts, kept_training=nn.Module)


@contextmanager
def rehearsal(subject: Subject) -> Iterator[None]:
    """As `subject.undisturbed`, and also undoes what the module counts or gathers in attributes."""
    with ExitStack() as undo:
        for module in subject.module.modules():
            attributes = vars(module)
            undo.callback(_put_back, attributes, dict(attributes))
            for name, value in attributes.items():
                if name not in _MODULE_INTERNALS:
                    _keep(value, undo, depth=3)
        _keep_teacher(subject.module, undo)
        with subject.undisturbed():
            yield


def _compare(
    subject: Subject, whole: Any, parts: Sequence[Chunk], kept_training: type[nn.Module]
) -> str | None:
    with rehearsal(subject):
        for module in subject.module.modules():
            is_noisy = isinstance(module, nn.modules.batchnorm._BatchNorm | nn.Dropout)
            module.training &= isinstance(module, kept_training) and not is_noisy
        loss, gradient = _evaluate(subject, whole, seed=0)
        other_loss, other_gradient = _evaluate(subject, whole, seed=1)
        count = sum(part.counted for part in parts)
        mean_loss, mean_gradient = 0.0, torch.zeros_like(gradient)
        for seed, part in enumerate(parts, 2):
            part_loss, part_gradient = _evaluate(subject, part.batch, seed)
            mean_loss += part_loss * part.counted / count
            mean_gradient += part_gradient * (part.counted / count)
        with subject.precision():
            is_short = torch.is_autocast_enabled(subject.ranks.device.type)
    is_short = is_short or any(p.element_size() < 4 for p in subject.parameters)
    tolerance = _SHORT_FLOAT_TOLERANCE if is_short else _TOLERANCE
    # A loss that draws random numbers differs from itself, and must differ by more to count.
    chance = float((gradient - other_gradient).norm())
    allowed = tolerance * float(gradient.norm()) + 2 * chance + 1e-12
    allowed_loss = (0.25 if loss != other_loss else tolerance) * abs(loss) + 1e-6
    if not math.isfinite(loss) or (
        float((gradient - mean_gradient).norm()) <= allowed
        and abs(loss - mean_loss) <= allowed_loss + 3 * abs(loss - other_loss)
    ):
        return None
    if math.isclose(loss, len(parts) * mean_loss, rel_tol=0.05):
        return "a sum over samples"
    return "not a plain mean over samples (a mean over tokens, class weights or in-batch negatives)"


def _evaluate(subject: Subject, batch: Any, seed: int) -> tuple[float, Tensor]:
    """The loss, and some entries of each tensor of the gradient."""
    seed_globals(seed, subject.ranks.device)
    loss = subject.loss(subject.to_device(copy.deepcopy(batch)))
    try:
        gradients = subject.gradients(loss)
    except RuntimeError as error:
        # Reentrant checkpointing allows only `backward`. The losses can still be compared.
        if "use_reentrant" not in str(error):
            raise
        gradients = [None] * len(subject.parameters)
    entries = [loss.new_zeros(1, dtype=torch.float32)]
    for gradient, parameter in zip(gradients, subject.parameters, strict=True):
        stride = parameter.numel() // _ENTRIES_OF_EACH_TENSOR | 1
        if gradient is not None and not gradient.is_sparse:
            entries.append(gradient.reshape(-1)[::stride].real.float().to(loss.device, copy=True))
        elif parameter.requires_grad:
            entries.append(entries[0].new_zeros(len(range(0, parameter.numel(), stride))))
    return float(loss.detach()), torch.cat(entries)


def _keep_teacher(module: nn.Module, undo: ExitStack) -> None:
    """Frozen weights that are no more than the trained ones may be an average of those."""
    frozen = [p for p in module.parameters() if not p.requires_grad]
    if 2 * sum(p.numel() for p in frozen) <= sum(p.numel() for p in module.parameters()):
        for weights in frozen:
            undo.callback(weights.copy_, weights.to("cpu", copy=True))


def _keep(value: Any, undo: ExitStack, depth: int) -> None:
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        undo.callback(value.copy_, value.clone())
    elif depth and isinstance(value, list | dict | set | deque):
        undo.callback(_put_back, value, dict(value) if isinstance(value, dict) else list(value))
        for item in value.values() if isinstance(value, dict) else value:
            _keep(item, undo, depth - 1)


def _put_back(container: Any, content: Any) -> None:
    now = container.values() if isinstance(container, dict) else container
    before = content.values() if isinstance(content, dict) else content
    if len(container) != len(content) or any(a is not b for a, b in zip(now, before, strict=True)):
        container.clear()
        (getattr(container, "update", None) or container.extend)(content)
