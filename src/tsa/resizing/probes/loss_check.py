"""Checks whether a batch's gradient is a weighted mean of the gradients of its parts."""

import copy
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.moving_state import MovingState
from tsa.resizing.probes.rehearsal import rehearsal, schedulers_of
from tsa.seeds import seed_globals

# Well over the rounding of 32-bit floats; of one that tips a ReLU; and of 16-bit floats.
_TOLERANCE, _LOOSE_TOLERANCE, _SHORT_FLOAT_TOLERANCE = 1e-4, 2e-3, 3e-2
# In bfloat16, a pretrained GPT-2's gradient moves by 4% with the shape of its batch alone.
_SHORT_GRADIENT = 0.12
_KINKS = ("relu", "max", "min", "clamp", "hard", "abs", "l1", "hinge", "margin", "topk", "sort")
# A loss near 0 is a difference of numbers near 1, and has their rounding.
_ROUNDING_OF_ONE = 3e-6
_ENTRIES_OF_EACH_TENSOR = 1024
_NO_MEAN = "not a plain mean over samples (a mean over tokens, class weights or in-batch negatives)"


class _Value(NamedTuple):
    """A loss, and some entries of each tensor of its gradient."""

    loss: float
    gradient: Tensor


@dataclass
class Comparison:
    """A batch and its parts, with dropout and BatchNorm's batch statistics turned off.

    Attributes:
        again: the whole batch under other random numbers.
        repeats_to: how far two equal passes may differ.
        state: what the step keeps from one call to the next, if anything.
    """

    whole: _Value
    again: _Value
    parts: list[_Value]
    tolerance: float
    state: str | None
    repeats_to: float

    @property
    def is_random(self) -> bool:
        return not math.isclose(self.whole.loss, self.again.loss, rel_tol=self.repeats_to)

    def error(self, counts: Sequence[float]) -> float:
        """How far the parts' mean, weighted by `counts`, is from the whole. Up to 1 it is equal."""
        (loss, gradient), shares = self.whole, [count / sum(counts) for count in counts]
        mean_loss = sum(share * part.loss for share, part in zip(shares, self.parts, strict=True))
        mean = sum(share * part.gradient for share, part in zip(shares, self.parts, strict=True))
        # A loss that draws random numbers differs from itself, and must differ by more to count.
        chance = float((gradient - self.again.gradient).norm())
        tolerance = _SHORT_GRADIENT if self.tolerance >= _SHORT_FLOAT_TOLERANCE else self.tolerance
        allowed = tolerance * float(gradient.norm()) + 2 * chance + 1e-12
        allowed_loss = (0.25 if self.is_random else self.tolerance) * abs(loss) + 1e-6
        allowed_loss += 3 * abs(loss - self.again.loss)
        return max(float((gradient - mean).norm()) / allowed, abs(loss - mean_loss) / allowed_loss)

    def dependence(self, counts: Sequence[float]) -> str | None:
        """What kind of loss it is, unless it is a mean over that many samples."""
        if not math.isfinite(self.whole.loss) or self.error(counts) <= 1:
            return None
        if math.isclose(self.whole.loss, sum(part.loss for part in self.parts), rel_tol=0.05):
            return "a sum over samples"
        return _NO_MEAN


def compare(measured: MeasuredModel, whole: Any, parts: Sequence[Any]) -> Comparison:
    """It raises what the model raises."""
    try:
        # The outermost module keeps its mode, for a term of the loss that only training has.
        found = _compare(measured, whole, parts, kept=[measured.module])
        return _compare(measured, whole, parts, kept=[]) if found.is_random else found
    except Exception:
        pass
    # Some models give a loss only in training mode. A handler would hold the failed pass.
    return _compare(measured, whole, parts, kept=list(measured.module.modules()))


def _compare(
    measured: MeasuredModel, whole: Any, parts: Sequence[Any], kept: Sequence[nn.Module]
) -> Comparison:
    # A GPU's atomic sums, as in `index_add`, come in any order.
    repeats_to = 1e-6 if measured.ranks.device.type == "cpu" else 1e-4
    sizes = {p.element_size() for p in measured.parameters}

    def note(tensor: Tensor) -> Tensor:
        sizes.add(tensor.element_size() if tensor.is_floating_point() else 4)
        return tensor.detach()

    with rehearsal(measured), _without_tf32():
        for module in measured.module.modules():
            is_noisy = isinstance(module, nn.modules.batchnorm._BatchNorm | nn.Dropout)
            # cuDNN's RNNs have no backward pass in evaluation mode.
            is_kept = isinstance(module, nn.RNNBase) or any(module is each for each in kept)
            # transformers checkpoints a layer only in training mode.
            is_kept = is_kept or getattr(module, "gradient_checkpointing", False) is True
            module.training &= is_kept and not is_noisy
            if isinstance(module, nn.RNNBase):
                module.dropout = 0.0
        name = type(measured.module).__name__
        watch = MovingState({name: measured.module}, [*measured.parameters])
        schedulers = [(each, each.last_epoch) for each in schedulers_of(measured)]
        first = _evaluate(measured, whole, seed=0)
        with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
            loss = _loss(measured, whole, seed=0)
        repeated, is_smooth = float(loss.detach()), _is_smooth(loss)
        del loss
        has_drawn = _next_draws(measured) != _next_draws(measured, seed=0)
        state, values = watch.moved(), [first] * len(parts)
        if any(each.last_epoch != before for each, before in schedulers):
            state = "a learning-rate scheduler"
        if math.isfinite(repeated) and not math.isclose(first.loss, repeated, rel_tol=repeats_to):
            state = state or "something that the next loss depends on"
        again = _evaluate(measured, whole, seed=1) if has_drawn else first
        # A state that is carried on may not fit a part's size.
        with suppress(Exception) if state else nullcontext():
            values = [_evaluate(measured, part, seed) for seed, part in enumerate(parts, 2)]
    is_exact = is_smooth and measured.ranks.device.type == "cpu"
    tolerance = _TOLERANCE if is_exact else _LOOSE_TOLERANCE
    tolerance = max(tolerance, _ROUNDING_OF_ONE / (abs(first.loss) or 1))
    if min(sizes, default=4) < 4 or tolerance > _SHORT_FLOAT_TOLERANCE:
        tolerance = _SHORT_FLOAT_TOLERANCE
    return Comparison(first, again, values, tolerance, state, repeats_to)


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Its rounding can exceed the tolerance. From torch 2.9 on it has a setting of another name."""
    cudnn: Any = torch.backends.cudnn
    is_new = hasattr(cudnn, "conv")
    name, value = ("fp32_precision", "ieee") if is_new else ("allow_tf32", False)
    with ExitStack() as undo:
        for owner in (
            torch.backends.cuda.matmul,
            *([cudnn.conv, cudnn.rnn] if is_new else [cudnn]),
        ):
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def _is_smooth(loss: Tensor) -> bool:
    """Whether no operation behind it has a gradient that jumps."""
    waiting: list[Any] = [loss.grad_fn]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    names = {node.name().lower().replace("softmax", "") for node in seen}
    return not any(kink in name for name in names for kink in _KINKS)


def _next_draws(measured: MeasuredModel, seed: int | None = None) -> list[float]:
    if seed is not None:
        seed_globals(seed, measured.ranks.device)
    devices = (torch.device("cpu"), measured.ranks.device)
    return [random.random(), np.random.rand(), *(float(torch.rand((), device=d)) for d in devices)]


def _loss(measured: MeasuredModel, batch: Any, seed: int) -> Tensor:
    seed_globals(seed, measured.ranks.device)
    batch = measured.to_device(copy.deepcopy(batch))
    with _AllTermsOn():
        # At batch 0 a step may reset the state that it carries.
        return measured.loss(batch, batch_index=1)


class _AllTermsOn(TorchFunctionMode):
    """A term of the loss whose weight is 0 may start later, so it is checked at the weight 1."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("mul", "__mul__", "__rmul__") and len(args) == 2:
            for term, weight in (args, args[::-1]):
                is_term = isinstance(term, Tensor) and term.requires_grad and not term.dim()
                if is_term and isinstance(weight, int | float) and weight == 0:
                    return term
        return func(*args, **(kwargs or {}))


def _evaluate(measured: MeasuredModel, batch: Any, seed: int) -> _Value:
    loss = _loss(measured, batch, seed)
    try:
        gradients = measured.gradients(loss)
    except RuntimeError as error:
        # Reentrant checkpointing allows only `backward`. The losses can still be compared.
        if "use_reentrant" not in str(error):
            raise
        gradients = [None] * len(measured.parameters)
    entries = [loss.new_zeros(1, dtype=torch.float32)]
    for gradient, parameter in zip(gradients, measured.parameters, strict=True):
        stride = parameter.numel() // _ENTRIES_OF_EACH_TENSOR | 1
        if gradient is not None and not gradient.is_sparse:
            entries.append(gradient.reshape(-1)[::stride].real.float().to(loss.device, copy=True))
        elif parameter.requires_grad:
            entries.append(entries[0].new_zeros(len(range(0, parameter.numel(), stride))))
    return _Value(float(loss.detach()), torch.cat(entries))
