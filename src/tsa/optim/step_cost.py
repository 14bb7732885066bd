"""Estimates which share of a step's time a larger k would save.

Nothing is timed, so that a run repeats exactly. One step's layers are counted, and the counts are
priced with round figures for the kind of device.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from tsa.batches import columns
from tsa.ranks import Ranks
from tsa.schedules import Recipe, Savings


class _Prices(NamedTuple):
    """Seconds, for the forward and the backward pass together.

    Attributes:
        weight_pass: of reading or writing one weight. tensor_pass: of beginning that for a tensor.
    """

    step: float
    layer: float
    multiply_add: float
    activation: float
    tensor_pass: float
    weight_pass: float
    reduced_weight: float


# The CPU's are fitted by benchmarks/step_prices.py, on one thread of an AMD EPYC. They give 0.45
# to 1.5 of the true times. The GPU's were never measured: they follow published times on an A100,
# and an all-reduce at 275 GB/s within a node.
_CPU = _Prices(2.3e-4, 8e-5, 8e-11, 3e-9, 1.7e-6, 1.3e-10, 4e-9)
_GPU = _Prices(5e-4, 1.5e-4, 5e-14, 1e-11, 3e-7, 2.7e-12, 1.5e-11)
_BETWEEN_NODES = 8
# Seconds that our own code takes for an update, whatever the device and the model.
_BOOKKEEPING = 1.5e-3
# Passes over the weights: of AdamW, fused or not; of SGD and its momentum; of adding a gradient to
# the sum; and of what an update does besides the optimizer's step.
ADAMW_PASSES, _FUSED, _SGD, _MOMENTUM, _ADDING, _OURS = 18, 7, 3, 5, 3, 6
# Where nothing tells, a sample is taken to have so many positions.
_UNSEEN_POSITIONS = 64


class StepCost:
    def __init__(self, ranks: Ranks, models: Sequence[nn.Module] = ()) -> None:
        self._ranks, self._models = ranks, models
        # Once a step has been counted: what each step pays, what each forward pass pays whatever
        # its size, the arithmetic, the optimizer, the all-reduce, and what the sum would cost.
        self._seconds: list[float] | None = None
        self._merged, self._positions = 1, 0
        self._handle: Any = None
        self._seen: set[nn.Module] = set()
        self._layers = self._multiply_adds = self._activations = 0

    def state_dict(self) -> list[float] | None:
        return self._seconds

    def load_state_dict(self, state: list[float] | None) -> None:
        self._seconds = state and [*state, 0.0][:6]

    def note_merging(self, most: int) -> None:
        self._merged = max(1, most)

    def begin(self, batch: Any = None) -> None:
        """Before each forward pass of the step that is counted."""
        if self._seconds is not None:
            return
        self._positions += max(map(_positions_in, columns(batch).values()), default=0)
        if self._handle is None:
            # torch says that the hook also fires for the wrapper, which has no weights to count.
            warnings.filterwarnings(
                "ignore", r"Using `torch.compile\(module\)` when there are global"
            )
            self._handle = nn.modules.module.register_module_forward_hook(self._count)

    def stop(self) -> None:
        if self._handle is not None:
            self._handle.remove()
            self._handle = None

    def end(self, optimizers: list[Any], steps: float, recipe: Recipe | None) -> None:
        """After the forward passes of so many steps."""
        if self._handle is None or recipe is None:
            return
        self.stop()
        ranks = self._ranks
        prices = _CPU if ranks.device.type == "cpu" else _GPU
        trained, optimizing, adding = 0, 0.0, 0.0
        for optimizer, group in ((each, g) for each in optimizers for g in each.param_groups):
            sizes = [p.numel() for p in group["params"] if p.grad is not None]
            one_pass = prices.tensor_pass * len(sizes) + prices.weight_pass * sum(sizes)
            optimizing += _passes(optimizer, group) * one_pass + _orthogonalising(group, prices)
            # This makes the saving right at k = 3, and too low beyond.
            adding += (1.5 * _ADDING + _OURS / 2) * one_pass
            trained += sum(sizes)
        layers, multiply_adds = self._layers / min(1, steps), self._multiply_adds / steps
        weights = {m: _matrix_size(m) for model in self._models for m in model.modules()}
        unseen = [size for module, size in weights.items() if size and module not in self._seen]
        if not layers or 2 * sum(unseen) > sum(weights.values()):
            # A compiled model shows no layers, and its frozen weights are multiplied too.
            positions = (
                self._positions / min(1, steps)
                or recipe.batch_size / ranks.count * _UNSEEN_POSITIONS
            )
            layers, multiply_adds = (
                layers + len(unseen),
                multiply_adds + (sum(unseen) or trained) * positions,
            )
        is_far = ranks.device.type == "cuda" and ranks.count > torch.cuda.device_count()
        self._seconds = [
            prices.step,
            prices.layer * layers + prices.step,
            prices.multiply_add * multiply_adds + prices.activation * self._activations / steps,
            optimizing,
            prices.reduced_weight * trained * (_BETWEEN_NODES if is_far else ranks.count > 1),
            adding,
        ]
        self._seen.clear()

    def savings(self, is_reduced_once: bool) -> Savings | None:
        if self._seconds is None:
            return None
        step, launch, arithmetic, optimizer, reduce, adding = self._seconds
        alone, merged = launch + arithmetic, launch / self._merged + arithmetic
        if self._ranks.device.type != "cpu":
            # A GPU computes while kernels are launched, and reduces during the backward pass.
            alone, merged = max(launch, arithmetic), max(launch / self._merged, arithmetic)
            reduce = max(0.0, reduce - 2 / 3 * alone)
        saved = optimizer - adding / self._merged + reduce * is_reduced_once + alone - merged
        further = (optimizer + adding + self._seconds[4] + _BOOKKEEPING) / (step + alone)
        return Savings(max(0.0, saved) / (step + alone + optimizer + reduce), 0.0, further)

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
    """How often a weight is used: for each token, each vector, or each 16 pixels."""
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
    """Seconds of Muon's Newton-Schulz iterations, each of three products of matrices."""
    rounds = group.get("ns_steps", 5 * bool(group.get("use_muon")))
    seconds = 0.0
    for matrix in (p for p in group["params"] if p.grad is not None and p.dim() > 1 and p.numel()):
        side = min(len(matrix), matrix.numel() // len(matrix))
        products = 2 * side * matrix.numel() + side**3
        # The price of a multiply-add includes the two of the backward pass.
        seconds += ADAMW_PASSES * prices.tensor_pass + prices.multiply_add / 3 * products
    return rounds * seconds
