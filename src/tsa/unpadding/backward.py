"""The backward level: a linear layer multiplies only the rows whose gradient is not zero.

The layer's forward pass runs as it is. A hook then gives its output another backward function.
"""

import math
from collections import Counter
from contextlib import ExitStack
from functools import cache, partial
from statistics import median_low
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack

from tsa.unpadding.guards import has_foreign_hook, home, is_off
from tsa.unpadding.summary import CPU, PRICES, Tally

_FORWARDS = {("torch.nn.modules.linear", "Linear"), ("transformers.pytorch_utils", "Conv1D")}


def is_plain_linear(module: nn.Module) -> bool:
    """Return True for `nn.Linear` and `Conv1D`, unless their `forward` or `weight` is replaced."""
    owner = getattr(module.forward, "__qualname__", "").removesuffix(".forward")
    return (home(module.forward), owner) in _FORWARDS and not hasattr(type(module), "weight")


@cache
def least_rows(ins: int, outs: int, device: str = "cpu") -> float:
    """Return the rows from which a layer can gain, and loses at most 3% if none is zero."""
    prices = PRICES.get(device)
    if prices is None or prices.multiply_add * ins * outs <= 2 * prices.copy * (ins + outs):
        return math.inf
    return prices.overhead / (0.03 * 3 * prices.multiply_add * ins * outs)


class BackwardLevel:
    """The hook of a model's linear layers, and what it has counted."""

    def __init__(self) -> None:
        self.tally, self.least_rows, self._small_calls = Tally(), math.inf, 0
        self._rows: Counter[int] = Counter()
        self._zeros: Counter[int] = Counter()

    @property
    def padding(self) -> float:
        """The fraction of a typical layer's rows that got no gradient."""
        found = median_low([self._zeros[key] / rows for key, rows in self._rows.items()] or [0])
        # A few such rows need no padding: a text's last token has no label.
        return found if found >= 0.1 else 0.0

    def after_linear(self, module: Any, args: Any, output: Any) -> Tensor | None:
        if is_off() or not args or not self._is_large(id(module), args[0], output):
            return None
        # Other code must not have touched the output, nor expect the stock backward function.
        is_first = next(iter(module._forward_hooks.values())) == self.after_linear
        if (
            not (is_first and is_plain_linear(module))
            or module._backward_hooks
            or has_foreign_hook()
        ):
            return None
        is_conv1d = not isinstance(module, nn.Linear)
        return self._rewired(id(module), output, args[0], module.weight, module.bias, is_conv1d)

    def linear(self, key: int, inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        """Compute `functional.linear`, with the backward function that skips."""
        output = functional.linear(inputs, weight, bias)
        is_large = self._is_large(key, inputs, output)
        return self._rewired(key, output, inputs, weight, bias, False) if is_large else output

    def _is_large(self, key: int, inputs: Tensor, output: Any) -> bool:
        """Return True if skipping could pay. Of the other calls, watch a few for the summary."""
        if not (_is_plain(output) and output.requires_grad and output.numel()):
            return False
        ins, outs = inputs.size(-1), output.size(-1)
        if output.numel() >= outs * (least := least_rows(ins, outs, output.device.type)):
            return True
        self._small_calls += 1
        self.tally.work += 3 * ins * output.numel()
        if (self._small_calls < 32 or not self._small_calls % 251) and output.dim() > 2:
            self.least_rows = min(self.least_rows, least)
            output.register_hook(partial(self._watch, key))
        return False

    def _watch(self, key: int, gradient: Tensor) -> None:
        if _is_plain(gradient) and not is_off():
            self._rows[key] += gradient.shape[:-1].numel()
            self._zeros[key] += int((~gradient.any(-1)).sum())

    def _rewired(
        self, key: int, output: Any, inputs: Any, weight: Any, bias: Any, is_conv1d: bool
    ) -> Any:
        modes = {type(mode).__name__ for mode in _get_current_function_mode_stack()}
        if modes - {"DeviceContext"} or not (_is_plain(inputs) and _is_plain(weight)):
            return output
        weight = weight if weight.dtype == output.dtype else _autocast(weight)
        rows = inputs.to(output.dtype).reshape(-1, inputs.size(-1))
        choose = partial(self._needed_rows, key if inputs.dim() > 2 else None)
        return _Linear.apply(output.detach(), rows, weight.T if is_conv1d else weight, bias, choose)

    def _needed_rows(self, key: Any, gradient: Tensor, inputs: Any, ins: int, products: int) -> Any:
        """Return the indices of the rows to multiply, or None if it is quicker to take all."""
        (rows, outs), prices = gradient.shape, PRICES[gradient.device.type]
        product = prices.multiply_add * ins * outs
        self.tally.work += rows * (1 + products) * ins * outs
        self.tally.seconds += prices.launch + rows * (
            (1 + products) * product + prices.output * outs
        )
        most = rows * (1 - prices.copy * (ins + outs) / (products * product))
        if key is not None:
            self._rows[key] += rows
        # A few columns show most dense gradients. On a GPU that look would be a second wait.
        if prices is CPU and gradient[:, :8].any(1).sum() >= most:
            return None
        # `any` takes five times as long. A NaN is its row's maximum.
        is_needed = (gradient.amax(1) != 0) | (gradient.amin(1) != 0)
        if inputs is not None:
            # Zero times infinity is NaN, which the weight's gradient must keep.
            is_needed |= ~inputs.sum(1).isfinite()
        index = is_needed.nonzero()[:, 0]
        self._zeros[key] += rows - len(index)
        if len(index) >= most:
            return None
        self.tally.skipped += (rows - len(index)) * products * ins * outs
        self.tally.saved += (most - len(index)) * products * product - prices.overhead
        return index


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, rows: Tensor, weight: Tensor, _: Any, choose: Any) -> Any:
        _, needs_rows, needs_weight, *_ = ctx.needs_input_grad
        ctx.save_for_backward(rows if needs_weight else None, weight if needs_rows else None)
        ctx.choose, ctx.shape, ctx.is_transposed = choose, rows.shape, not weight.is_contiguous()
        # An input that is returned as it is would become a view, which refuses in-place changes.
        return output.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        rows, weight = ctx.saved_tensors
        ctx.maybe_clear_saved_tensors()
        gradient, products = gradient.reshape(-1, gradient.size(-1)), sum(ctx.needs_input_grad[1:3])
        for_bias = gradient.sum(0) if ctx.needs_input_grad[3] else None
        index = for_weight = for_rows = None
        # A second derivative needs the zero rows too.
        if products and not torch.is_grad_enabled() and _is_plain(gradient) and not is_off():
            index = ctx.choose(gradient, rows, ctx.shape[1], products)
        gradient = gradient if index is None else gradient.index_select(0, index)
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
        self._linear, self._entered = partial(level.linear, id(self)), ExitStack()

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
            names = vars(functional) | {"linear": self._linear}
            for name in ("_in_projection", "_in_projection_packed", func.__name__):
                stock = names[name]
                names[name] = func = FunctionType(stock.__code__, names, name, stock.__defaults__)
        return func(*args, **(kwargs or {}))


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
