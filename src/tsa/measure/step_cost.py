"""Estimates which share of a step's time a larger k would save.

Nothing is timed, so that a run repeats exactly. One step's layers are counted, and the counts are
priced with round figures for the kind of device.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_leaves

from tsa.batching.ranks import Ranks
from tsa.schedules import Recipe, Savings


class _Prices(NamedTuple):
    """Seconds, for the forward and the backward pass together."""

    step: float
    layer: float
    multiply_add: float
    activation: float
    optimized_tensor: float
    optimized_weight: float
    reduced_weight: float


# The CPU's are fitted by benchmarks/step_prices.py, on one thread of an AMD EPYC. They give 0.45
# to 1.5 of the true times. The GPU's were never measured: they follow an A100's data sheet.
_CPU = _Prices(2.3e-4, 8e-5, 8e-11, 3e-9, 3e-5, 2.3e-9, 4e-9)
_GPU = _Prices(5e-4, 1e-4, 6e-14, 3e-11, 5e-6, 3e-11, 3e-10)
# A compiled model shows no layers. Each of its weights is taken to be used so often for a sample.
_UNSEEN_POSITIONS = 64


class StepCost:
    """
    Attributes:
        seconds: a step's estimated parts, once one has been counted: what each step pays, what
            each forward pass pays whatever its size, the arithmetic, the optimizer, the all-reduce.
        merged: the most steps in one forward pass.
    """

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self.seconds: list[float] | None = None
        self.merged = 1
        self._handle: Any = None
        self._layers = self._multiply_adds = self._activations = 0

    def begin(self) -> None:
        if self.seconds is None and self._handle is None:
            # torch says that the hook also fires for the wrapper, which has no weights to count.
            warnings.filterwarnings(
                "ignore", r"Using `torch.compile\(module\)` when there are global"
            )
            self._handle = nn.modules.module.register_module_forward_hook(self._count)

    def stop(self) -> None:
        if self._handle is not None:
            self._handle.remove()
            self._handle = None

    def end(self, optimizers: list[Any], steps: int, recipe: Recipe | None) -> None:
        """After the forward passes of so many steps."""
        if self._handle is None or recipe is None:
            return
        self.stop()
        prices = _CPU if self._ranks.device.type == "cpu" else _GPU
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        trained = [p for group in groups for p in group["params"] if p.grad is not None]
        weights = sum(p.numel() for p in trained)
        rows = recipe.batch_size / self._ranks.count
        multiply_adds = self._multiply_adds / steps or weights * rows * _UNSEEN_POSITIONS
        arithmetic = (
            prices.multiply_add * multiply_adds + prices.activation * self._activations / steps
        )
        self.seconds = [
            prices.step,
            prices.layer * (self._layers or len(trained) / 2) + prices.step,
            arithmetic,
            prices.optimized_tensor * len(trained)
            + prices.optimized_weight * weights
            + sum(_orthogonalising(group, prices) for group in groups),
            prices.reduced_weight * weights * (self._ranks.count > 1),
        ]

    def savings(self, is_reduced_once: bool) -> Savings | None:
        if self.seconds is None:
            return None
        _, launch, _, optimizer, reduce = self.seconds
        saved = optimizer + reduce * is_reduced_once + launch * (1 - 1 / self.merged)
        return Savings(saved / sum(self.seconds))

    def _count(self, module: nn.Module, _inputs: Any, output: Any) -> None:
        if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
            return
        weights = [p for p in module._parameters.values() if p is not None and not is_lazy(p)]
        result = next((x for x in tree_leaves(output) if isinstance(x, Tensor)), None)
        if not weights or result is None or not result.dim() or result.is_nested:
            return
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


def _orthogonalising(group: dict[str, Any], prices: _Prices) -> float:
    """Seconds of Muon's Newton-Schulz iterations, each of three products of matrices."""
    rounds = group.get("ns_steps", 5 * bool(group.get("use_muon")))
    seconds = 0.0
    for matrix in (p for p in group["params"] if p.grad is not None and p.dim() > 1 and p.numel()):
        side = min(len(matrix), matrix.numel() // len(matrix))
        products = 2 * side * matrix.numel() + side**3
        # The price of a multiply-add includes the two of the backward pass.
        seconds += prices.optimized_tensor + prices.multiply_add / 3 * products
    return rounds * seconds
