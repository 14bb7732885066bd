"""Check whether a batch's gradient is the weighted mean of its micro-batches' gradients."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler
from torch.overrides import TorchFunctionMode

from tsa.batches import mapped
from tsa.replacing import replaced
from tsa.resizing.layout import Chunk
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.module_state import MovingState
from tsa.seeds import seed_globals

# Well above the rounding of float32, even where it flips a ReLU.
_TOLERANCE = 2e-3
# A loss near 0 is a difference of numbers near 1, and has their rounding error.
_ROUNDING_OF_ONE, _MAX_TOLERANCE = 3e-6, 3e-2
_COMPARED_ENTRIES = 1024
_NO_MEAN = "not a plain mean over samples (a mean over tokens, class weights or in-batch negatives)"


class LossCheck(NamedTuple):
    """What the check found.

    Attributes:
        kind: what the loss is, unless it is a mean over samples.
        state: what `training_step` changes from one call to the next, if anything.
        name: names the loss, after the words "The loss".
    """

    kind: str | None = None
    state: str | None = None
    name: str = ""


def check_loss(measured: MeasuredModel, whole: Any, chunks: Sequence[Chunk]) -> LossCheck:
    """Compare a batch with its chunks, in float32 and without dropout or batch statistics."""
    module, result = measured.module, None
    with suppress(Exception):
        # The outermost module keeps its mode, for a term of the loss that only training has.
        first, is_random = _compare(measured, whole, chunks, keeps_mode={module})
        result = _compare(measured, whole, chunks, keeps_mode=set())[0] if is_random else first
    # Some models return a loss only in training mode.
    kind, state, name = result or _compare(measured, whole, chunks, set(module.modules()))[0]
    for path, child in module.named_modules():
        reduction = getattr(child, "reduction", None)
        is_weighted = (
            isinstance(child, nn.CrossEntropyLoss | nn.NLLLoss) and child.weight is not None
        )
        # The comparison misses class weights if the chunks happen to hold the same classes.
        if is_weighted and reduction == "mean":
            return LossCheck("a mean weighted by class", state, repr(path))
        if kind and reduction == "sum":
            name = repr(path)
    return LossCheck(kind, state, name or f"of {type(module).__name__}.training_step")


def _compare(
    measured: MeasuredModel, whole: Any, chunks: Sequence[Chunk], keeps_mode: set[nn.Module]
) -> tuple[LossCheck, bool]:
    """Return the result, and whether the loss draws random numbers."""
    module = measured.module
    # A GPU's atomic sums, as in `index_add`, come in any order.
    rounding = 1e-6 if measured.ranks.device.type == "cpu" else 1e-4
    with measured.dry_run(), _in_float32(measured):
        for child in module.modules():
            is_noisy = isinstance(child, nn.modules.batchnorm._BatchNorm | nn.Dropout | nn.RNNBase)
            # transformers checkpoints a layer only in training mode.
            is_kept = child in keeps_mode or getattr(child, "gradient_checkpointing", False) is True
            child.training &= is_kept and not is_noisy
        watch = MovingState(module, list(module.parameters()))
        owners = (*vars(module).values(), *measured.owners)
        epochs = {each: each.last_epoch for each in owners if isinstance(each, LRScheduler)}
        loss, gradient = _evaluate(measured, whole, seed=0)
        other_loss, other_gradient = _evaluate(measured, whole, seed=1)
        if any(scheduler.last_epoch != epoch for scheduler, epoch in epochs.items()):
            return LossCheck(state="a learning-rate scheduler"), False
        state = watch.moved()
        is_random = math.isfinite(loss) and not math.isclose(loss, other_loss, rel_tol=rounding)
        if is_random and not math.isclose(loss, _evaluate(measured, whole, 0)[0], rel_tol=rounding):
            state = state or "something that the next loss depends on"
        if state or not math.isfinite(loss):
            return LossCheck(state=state), False
        values = [_evaluate(measured, c.batch, seed) for seed, c in enumerate(chunks, 2)]
    samples = sum(chunk.counted for chunk in chunks)
    mean_loss, mean_gradient = (
        sum(chunk.counted / samples * x for chunk, x in zip(chunks, column, strict=True))
        for column in zip(*values, strict=True)
    )
    tolerance = min(max(_TOLERANCE, _ROUNDING_OF_ONE / (abs(loss) or 1)), _MAX_TOLERANCE)
    # A random loss differs from itself, and must differ from its chunks by more than that.
    loss_limit = (0.25 if is_random else tolerance) * abs(loss) + 3 * abs(loss - other_loss) + 1e-6
    gradient_limit = tolerance * gradient.norm() + 2 * (gradient - other_gradient).norm() + 1e-12
    if abs(loss - mean_loss) <= loss_limit and (gradient - mean_gradient).norm() <= gradient_limit:
        return LossCheck(), is_random
    is_sum = math.isclose(loss, sum(value for value, _ in values), rel_tol=0.05)
    return LossCheck("a sum over samples" if is_sum else _NO_MEAN), is_random


@contextmanager
def _in_float32(measured: MeasuredModel) -> Iterator[None]:
    """Turn off autocast and TF32, and put in float32 copies of 16-bit weights and buffers.

    Their rounding would hide a small dependence. The surrounding dry run restores the originals.
    """
    upcast = cache(_upcast)
    for child in measured.module.modules():
        for tensors in (child._parameters, child._buffers):
            tensors.update({name: upcast(tensor) for name, tensor in tensors.items()})
    is_double = any(p.dtype == torch.float64 for p in measured.parameters)
    matmul = torch.backends.cuda.matmul
    # The setting has another name from torch 2.9 on.
    tf32 = ("fp32_precision", "ieee") if torch.__version__ >= "2.9" else ("allow_tf32", False)
    with ExitStack() as undo:
        # cuDNN has TF32 settings of its own, and its RNNs have no backward pass in evaluation mode.
        for owner, (name, value) in ((matmul, tf32), (torch.backends.cudnn, ("enabled", False))):
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        precision = measured.precision if is_double else nullcontext
        with replaced(
            measured, precision=precision, parameters=[*map(upcast, measured.parameters)]
        ):
            yield


def _upcast(value: Any) -> Any:
    if isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16):
        return value.detach().float().requires_grad_(value.requires_grad)
    return value


def _evaluate(measured: MeasuredModel, batch: Any, seed: int) -> tuple[float, Tensor]:
    """Return the loss, and evenly spaced entries of each tensor of its gradient."""
    seed_globals(seed, measured.ranks.device)
    batch = mapped(_upcast, measured.to_device(copy.deepcopy(batch)))
    with _CheckMode():
        # At batch 0 a step may reset the state that it carries.
        loss = measured.loss(batch, batch_index=1)
    try:
        gradients = measured.gradients(loss)
    except RuntimeError as error:
        # Reentrant checkpointing allows only `backward`. The losses can still be compared.
        if "use_reentrant" not in str(error):
            raise
        gradients = [None] * len(measured.parameters)
    entries = [loss.new_zeros(1, dtype=torch.float32)]
    for gradient, parameter in zip(gradients, measured.parameters, strict=True):
        stride = parameter.numel() // _COMPARED_ENTRIES | 1
        if gradient is not None and not gradient.is_sparse:
            entries.append(gradient.reshape(-1)[::stride].real.float().to(loss.device, copy=True))
        elif parameter.requires_grad:
            entries.append(entries[0].new_zeros(len(range(0, parameter.numel(), stride))))
    return float(loss.detach()), torch.cat(entries)


class _CheckMode(TorchFunctionMode):
    """Ignore the step's own autocast, and weight by 1 any term whose weight is still 0."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("mul", "__mul__", "__rmul__") and len(args) == 2:
            for term, weight in (args, args[::-1]):
                is_term = isinstance(term, Tensor) and term.requires_grad and not term.dim()
                if is_term and isinstance(weight, int | float) and weight == 0:
                    return term
        with torch._C._DisableAutocast():
            return func(*args, **(kwargs or {}))
