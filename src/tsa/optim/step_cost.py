"""Estimates how the time of a step depends on k.

Nothing is timed, so that a run repeats exactly. One forward pass's layers are counted, and the
counts are priced with round figures for the kind of device.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from tsa.batches import columns
from tsa.optim.plan import MicroBatch
from tsa.ranks import Ranks
from tsa.schedules import Savings


class _Prices(NamedTuple):
    """Seconds, for the forward and the backward pass together.

    Attributes:
        weight_pass: of reading or writing one weight. tensor_pass: of beginning that for a tensor.
        gradient: of making and adding one weight's gradient, whatever the batch's size.
    """

    step: float
    layer: float
    multiply_add: float
    activation: float
    tensor_pass: float
    weight_pass: float
    reduced_weight: float
    gradient: float


# The CPU's are fitted by benchmarks/step_prices.py, on one thread of an AMD EPYC. They give 0.45
# to 1.5 of the true times. The GPU's were never measured: they follow published times on an A100,
# and an all-reduce at 275 GB/s within a node.
_CPU = _Prices(2.3e-4, 8e-5, 8e-11, 3e-9, 1.7e-6, 1.3e-10, 4e-9, 1.6e-9)
_GPU = _Prices(5e-4, 1.5e-4, 5e-14, 1e-11, 3e-7, 2.7e-12, 1.5e-11, 1e-11)
_BETWEEN_NODES = 8
# Seconds that our own code takes for a scaled update, whatever the device and the model.
_BOOKKEEPING = 5e-4
# Passes over the weights: of AdamW, fused or not; of SGD and its momentum; of adding a gradient to
# a sum; and of what a scaled update does besides the optimizer's step, clipping included.
ADAMW_PASSES, _FUSED, _SGD, _MOMENTUM, _ADDING, _SCALING = 18, 7, 3, 5, 3, 6
# Where nothing tells, a sample is taken to have so many positions.
_UNSEEN_POSITIONS = 64


class _Seconds(NamedTuple):
    """The times in one of the user's steps.

    Attributes:
        loop: the trainer's own work.
        launch: what the forward and backward passes take whatever their size.
        one_pass: one pass over the trained weights.
    """

    loop: float
    launch: float
    arithmetic: float
    optimizer: float
    reduction: float
    one_pass: float


class StepCost:
    """Count one forward pass, between `begin` and `end`.

    Attributes:
        most_merged: the steps that may share a forward pass.
    """

    def __init__(self, ranks: Ranks, models: Sequence[nn.Module] = ()) -> None:
        self._ranks, self._models, self.most_merged = ranks, models, 1
        self._seconds: _Seconds | None = None
        self._handle: Any = None
        self._seen: set[nn.Module] = set()
        self._layers = self._multiply_adds = self._activations = self._positions = 0

    def state_dict(self) -> dict[str, float] | None:
        return self._seconds._asdict() if self._seconds else None

    def load_state_dict(self, state: dict[str, float] | None) -> None:
        self._seconds = _Seconds(**state) if state else None

    def begin(self, batch: Any = None) -> None:
        if self._seconds is not None:
            return
        self._positions += max(map(_positions_in, columns(batch).values()), default=0)
        if self._handle is None:
            # The hook is global, since a user's own loop need not name its model. torch warns
            # that it also fires for a compiled model's wrapper, which has no weights to count.
            warnings.filterwarnings(
                "ignore", r"Using `torch.compile\(module\)` when there are global"
            )
            self._handle = nn.modules.module.register_module_forward_hook(self._count)

    def stop(self) -> None:
        if self._handle is not None:
            self._handle.remove()
            self._handle = None

    def end(self, optimizers: list[Any], micro_batch: MicroBatch) -> None:
        """Price the pass, after its backward pass."""
        if self._handle is None:
            return
        self.stop()
        ranks, each, merged = self._ranks, micro_batch.per_step, micro_batch.merged_steps
        prices = _CPU if ranks.device.type == "cpu" else _GPU
        trained, optimizing, passing = 0, 0.0, 0.0
        for optimizer, group in ((each, g) for each in optimizers for g in each.param_groups):
            sizes = [p.numel() for p in group["params"] if p.requires_grad and not is_lazy(p)]
            one_pass = prices.tensor_pass * len(sizes) + prices.weight_pass * sum(sizes)
            optimizing += _passes(optimizer, group) * one_pass + _orthogonalising(group, prices)
            passing, trained = passing + one_pass, trained + sum(sizes)
        layers, multiply_adds = self._layers, self._multiply_adds / merged
        weights = {m: _matrix_size(m) for model in self._models for m in model.modules()}
        unseen = [size for module, size in weights.items() if size and module not in self._seen]
        if not layers or 2 * sum(unseen) > sum(weights.values()):
            # A compiled model shows no layers, and its frozen weights are multiplied too.
            rows = micro_batch.recipe.batch_size / ranks.count / each
            layers += len(unseen)
            multiply_adds += (sum(unseen) or trained) * (
                self._positions or rows * _UNSEEN_POSITIONS
            )
        activations = self._activations / merged
        is_far = ranks.device.type == "cuda" and ranks.count > torch.cuda.device_count()
        self._seconds = _Seconds(
            loop=each * prices.step,
            launch=each * (prices.layer * layers + prices.step + prices.gradient * trained),
            arithmetic=each
            * (prices.multiply_add * multiply_adds + prices.activation * activations),
            optimizer=optimizing,
            reduction=prices.reduced_weight
            * trained
            * (_BETWEEN_NODES if is_far else ranks.count > 1),
            one_pass=passing,
        )
        self._seen.clear()

    def savings(self, is_reduced_once: bool) -> Savings | None:
        if self._seconds is None:
            return None
        loop, launch, arithmetic, optimizer, reduction, one_pass = self._seconds
        alone, merged = launch + arithmetic, launch / self.most_merged + arithmetic
        if self._ranks.device.type != "cpu":
            # A GPU computes while kernels are launched, and reduces during the backward pass.
            alone, merged = max(launch, arithmetic), max(launch / self.most_merged, arithmetic)
            reduction = max(0.0, reduction - 2 / 3 * alone)
        step = loop + alone + optimizer + reduction
        saved = optimizer + reduction * is_reduced_once + alone - merged
        saved -= _ADDING * one_pass / self.most_merged
        scaling = _SCALING * one_pass + _BOOKKEEPING
        further = optimizer + scaling + self._seconds.reduction
        return Savings(max(0.0, saved) / step, further / step, scaling / step)

    def _count(self, module: nn.Module, _inputs: Any, output: Any) -> None:
        if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
            return
        weights = [p for p in module._parameters.values() if p is not None and not is_lazy(p)]
        result = next((x for x in tree_leaves(output) if isinstance(x, Tensor)), None)
        if not weights or result is None or not result.dim() or result.is_nested:
            return
        self._seen.add(module)
        self._layers += 1
        self._activations += result.numel()
        if not isinstance(module, nn.Embedding | nn.EmbeddingBag) and not module._modules:
            width = getattr(module, "out_channels", None) or result.shape[-1] or 1
            matrices = sum(p.numel() for p in weights if p.dim() > 1)
            self._multiply_adds += matrices * (result.numel() // width)
        if isinstance(module, nn.MultiheadAttention):
            self._multiply_adds += 4 * module.embed_dim * result.numel()
        if isinstance(module, nn.RNNBase) and result.dim() == 3:
            # It is launched anew for each position.
            self._layers += result.shape[int(module.batch_first)]


def _matrix_size(module: nn.Module) -> int:
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return 0
    weights = (p for p in module._parameters.values() if p is not None and not is_lazy(p))
    return sum(p.numel() for p in weights if p.dim() > 1)


def _positions_in(column: Any) -> int:
    """Return how often a weight is used: for each token, each vector, or each 16 pixels."""
    if not isinstance(column, Tensor) or column.is_nested or not column.numel() or not column.dim():
        return 0
    if not column.is_floating_point():
        return column.numel()
    return column.numel() // (16 * column.shape[1] if column.dim() > 3 else column.shape[-1])


def _passes(optimizer: Any, group: dict[str, Any]) -> int:
    if isinstance(optimizer, torch.optim.SGD):
        return _SGD + _MOMENTUM * bool(group["momentum"])
    return _FUSED if group.get("fused") else ADAMW_PASSES


def _orthogonalising(group: dict[str, Any], prices: _Prices) -> float:
    """Return the seconds of Muon's Newton-Schulz iterations, each of three products of matrices."""
    rounds = group.get("ns_steps", 5 * bool(group.get("use_muon")))
    seconds = 0.0
    for matrix in (p for p in group["params"] if p.grad is not None and p.dim() > 1 and p.numel()):
        side = min(len(matrix), matrix.numel() // len(matrix))
        products = 2 * side * matrix.numel() + side**3
        # The price of a multiply-add includes the two of the backward pass.
        seconds += ADAMW_PASSES * prices.tensor_pass + prices.multiply_add / 3 * products
    return rounds * seconds
