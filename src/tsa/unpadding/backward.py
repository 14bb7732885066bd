"""The backward level: a linear layer multiplies only the rows whose gradient is not zero.

The layer's forward pass runs as it is. A hook then gives its output another backward function.
"""

import math
from collections import Counter
from contextlib import ExitStack, suppress
from functools import cache
from types import FunctionType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack

from tsa.unpadding.guards import has_foreign_hook, home, is_off
from tsa.unpadding.summary import CPU, PRICES

_FORWARDS = {("torch.nn.modules.linear", "Linear"), ("transformers.pytorch_utils", "Conv1D")}


def is_plain_linear(module: nn.Module) -> bool:
    """Return True for `nn.Linear` and `Conv1D`, unless their `forward` or `weight` is replaced."""
    forward = getattr(module, "forward", None)
    owner = getattr(forward, "__qualname__", "").removesuffix(".forward")
    return (home(forward), owner) in _FORWARDS and not hasattr(type(module), "weight")


@cache
def least_rows(ins: int, outs: int, device: str = "cpu") -> float:
    """Return the rows from which a layer can gain, and loses at most 3% if none is zero."""
    prices = PRICES.get(device)
    if prices is None or prices.multiply_add * ins * outs <= 2 * prices.copy * (ins + outs):
        return math.inf
    return prices.overhead / (0.03 * 3 * prices.multiply_add * ins * outs)


class BackwardLevel:
    """The hook of a model's linear layers, and what it has counted."""

    def __init__(self, handle: object) -> None:
        # Through its hooks, the model keeps the handle alive.
        self._handle = handle
        self.tally: Any = Counter()
        self.least_rows = math.inf
        # For a sample of the calls, the fraction of rows that got no gradient.
        self.zero_fractions: list[float] = []

    def after_linear(self, module: Any, args: Any, output: Any) -> Any:
        return self._replaced(output, args[0], module) if args and not is_off() else None

    def linear(self, inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        """Compute `functional.linear`, with the backward function that skips."""
        layer = SimpleNamespace(weight=weight, bias=bias)
        return self._replaced(functional.linear(inputs, weight, bias), inputs, layer)

    def _replaced(self, output: Any, inputs: Tensor, layer: Any) -> Any:
        """Count a layer's call. Return its output, with our backward function if that could pay."""
        if not (_is_plain(output) and output.requires_grad and output.numel()):
            return output
        ins, outs = inputs.size(-1), output.size(-1)
        if output.numel() < outs * (least := least_rows(ins, outs, output.device.type)):
            self.tally["work"] += 3 * ins * output.numel()
        elif self._is_stock(layer) and _is_plain(inputs) and _is_plain(weight := layer.weight):
            weight = weight if weight.dtype == output.dtype else _autocast(weight)
            weight = weight.T if hasattr(layer, "nf") else weight
            rows = inputs.to(output.dtype).reshape(-1, ins)
            output = _Linear.apply(output.detach(), rows, weight, layer.bias, self)
        self.tally["calls"] += 1
        if (self.tally["calls"] < 256 or not self.tally["calls"] % 61) and output.dim() > 2:
            self.least_rows = min(self.least_rows, least)
            output.register_hook(self._watch)
        return output

    def _is_stock(self, layer: Any) -> bool:
        """Return True if no other code has changed the output, or expects its backward function."""
        if any(type(x).__name__ != "DeviceContext" for x in _get_current_function_mode_stack()):
            return False
        return not isinstance(layer, nn.Module) or (
            next(iter(layer._forward_hooks.values())) == self.after_linear
            and is_plain_linear(layer)
            and not (layer._backward_hooks or has_foreign_hook())
        )

    def _watch(self, gradient: Tensor) -> None:
        if _is_plain(gradient) and not is_off():
            self.zero_fractions.append(1 - float(_is_nonzero(gradient).float().mean()))

    def needed_rows(self, gradient: Tensor, inputs: Any, ins: int, products: int) -> Tensor | None:
        """Return the indices of the rows to multiply, or None if it is quicker to take all."""
        (rows, outs), prices = gradient.shape, PRICES[gradient.device.type]
        work, all_work = products * ins * outs, (1 + products) * ins * outs
        self.tally.update(work=rows * all_work, seconds=prices.seconds(rows, all_work, outs))
        most = rows * (1 - prices.copy * (ins + outs) / (prices.multiply_add * work))
        # A few columns show most dense gradients. On a GPU that look would be a second wait.
        if prices is CPU and gradient[:, :8].any(1).sum() >= most:
            return None
        # Zero times infinity is NaN, which the weight's gradient must keep.
        is_needed = _is_nonzero(gradient) | (inputs is not None and ~inputs.sum(1).isfinite())
        if len(index := is_needed.nonzero()[:, 0]) >= most:
            return None
        saved = prices.seconds(most - len(index), work, 0) - prices.overhead
        self.tally.update(skipped=(rows - len(index)) * work, saved=saved)
        return index


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, rows: Tensor, weight: Tensor, _: Any, level: Any) -> Any:
        _, needs_rows, needs_weight, *_ = ctx.needs_input_grad
        ctx.save_for_backward(rows if needs_weight else None, weight if needs_rows else None)
        ctx.level, ctx.shape, ctx.is_transposed = level, rows.shape, not weight.is_contiguous()
        # An input that is returned as it is would become a view, which refuses in-place changes.
        return output.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        rows, weight = ctx.saved_tensors
        ctx.maybe_clear_saved_tensors()
        # `autograd.grad` may not ask for the weight. If it does, torch refuses to answer.
        with suppress(RuntimeError):
            node = ctx.next_functions[2][0]
            rows = rows if node and torch._C._will_engine_execute_node(node) else None
        gradient = gradient.reshape(-1, gradient.size(-1))
        products = (rows is not None) + (weight is not None)
        index = for_weight = for_rows = None
        # A second derivative needs the zero rows too.
        if products and not torch.is_grad_enabled() and _is_plain(gradient) and not is_off():
            index = ctx.level.needed_rows(gradient, rows, ctx.shape[1], products)
        gradient = gradient if index is None else gradient.index_select(0, index)
        for_bias = gradient.sum(0) if ctx.needs_input_grad[3] else None
        if rows is not None:
            rows = rows if index is None else rows.index_select(0, index)
            # In the weight's layout, which saves autograd a copy.
            for_weight = (rows.T @ gradient).T if ctx.is_transposed else gradient.T @ rows
        if weight is not None:
            for_rows = gradient @ weight
            del rows, gradient
            if index is not None:
                for_rows = for_rows.new_zeros(ctx.shape).index_add_(0, index, for_rows)
        return None, for_rows, for_weight, for_bias, None


class AttentionLinears(TorchFunctionMode):
    """The hooks of an `nn.MultiheadAttention`, whose projections call no linear module."""

    def __init__(self, level: BackwardLevel) -> None:
        self._linear, self._entered = level.linear, ExitStack()

    def before(self, module: nn.Module, *_: Any) -> None:
        self.close()
        # DataParallel's replicas would share the mode between threads.
        if not is_off() and module.training and not hasattr(module, "_is_replica"):
            self._entered.enter_context(self)

    def close(self, *_: Any) -> None:
        if not torch.compiler.is_compiling():
            self._entered.close()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.multi_head_attention_forward and set(types) <= {Tensor}:
            # Run torch's own code, with another function under the name `linear`.
            names: dict[str, Any] = vars(functional) | {"linear": self._linear}
            for name in ("_in_projection", "_in_projection_packed", func.__name__):
                stock = names[name]
                names[name] = func = FunctionType(stock.__code__, names, name, stock.__defaults__)
        return func(*args, **(kwargs or {}))


def _is_nonzero(gradient: Tensor) -> Tensor:
    """Return which rows hold anything but zeros, NaN included. `any` takes five times as long."""
    return (gradient.amax(-1) != 0) | (gradient.amin(-1) != 0)


def _is_plain(tensor: Any) -> bool:
    """Return True for an ordinary, dense tensor of real numbers."""
    if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided:
        return False
    is_batched = torch._C._functorch.is_legacy_batchedtensor(tensor)
    return tensor.is_floating_point() and not (tensor.is_nested or tensor.is_meta or is_batched)


def _autocast(weight: Tensor) -> Tensor:
    """Return autocast's cached copy of `weight`, which it reveals only to an operation."""
    saved: list[Tensor] = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
        torch.mm(weight.new_empty(0, len(weight), requires_grad=True), weight)
    return next(each for each in saved if each.shape == weight.shape)
