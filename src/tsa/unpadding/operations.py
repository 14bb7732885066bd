"""The operations that a `Packed` runs on its real positions alone.

Each handler gives NotImplemented for a call that may mix positions, which then gets the padding.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from tsa.unpadding.packed import Packed, Positions, pack, plain, positions_of, rows_of, stand_in

_ELEMENTWISE = (
    "abs bfloat16 clamp clone double elu erf exp float gelu half leaky_relu mish neg pow __pow__ "
    "relu rsqrt selu sigmoid silu softplus sqrt square tanh __neg__"
)
_ARITHMETIC = (
    "add sub mul div true_divide __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__ __truediv__"
)
_RAW_ACCESS = (
    "data_ptr untyped_storage storage numpy tolist __array__ __dlpack__ __deepcopy__ "
    "__reduce_ex__ __repr__ __format__"
)


def _handles(names: str) -> Callable[[Any], Any]:
    def register(handler: Any) -> Any:
        owners: Iterable[Any] = (torch, Tensor, functional)
        found = (getattr(owner, name, None) for owner in owners for name in names.split())
        Packed.handlers.update({function: handler for function in found if callable(function)})
        return handler

    return register


def _positions(value: Any) -> Positions | None:
    """In a hand-written backward pass it may be a gradient, whose padding must stay zero."""
    is_gradient = not torch.is_grad_enabled() and torch._C._current_graph_task_id() != -1
    return None if is_gradient else positions_of(value)


def _on_rows(packed: Any, function: Callable[[Tensor], Tensor], dims: int = 0) -> Any:
    """`function` mixes the last `dims` dimensions, and no others."""
    if (positions := _positions(packed)) is None:
        return NotImplemented
    leading = packed.leading
    if packed.dim() - leading < dims:
        return NotImplemented
    result = function(rows := rows_of(packed, positions))
    if result is rows:
        return packed
    return pack(result, positions, packed.shape[:leading])


@_handles(_ELEMENTWISE)
def _elementwise(func: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs.get("inplace") or any(isinstance(x, Tensor) for x in (*args, *kwargs.values())):
        return NotImplemented
    return _on_rows(input, lambda rows: func(rows, *args, **kwargs))


@_handles("to type type_as")
def _cast(func: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    dtype = kwargs.get("dtype", args[0] if args else None)
    dtype = getattr(dtype, "dtype", dtype) if func is Tensor.type_as else dtype
    if len(args) + len(kwargs) != 1 or getattr(dtype, "is_floating_point", None) is not True:
        return NotImplemented
    return _on_rows(input, lambda rows: rows.to(dtype))


@_handles("dropout")
def _dropout(func: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    if kwargs.get("inplace") or (positions := _positions(input)) is None:
        return NotImplemented
    if not positions.draws_padded:
        return _on_rows(input, lambda rows: func(rows, *args, **kwargs))
    kept = func(torch.ones(input.shape, dtype=input.dtype, device=input.device), *args, **kwargs)
    return _on_rows(input, lambda rows: rows * rows_of(kept, positions))


@_handles("linear")
def _linear(func: Any, input: Any, weight: Tensor, bias: Tensor | None = None) -> Any:
    if weight.dim() != 2 or type(weight) is Packed:
        return NotImplemented
    return _on_rows(input, lambda rows: func(rows, weight, bias), 1)


@_handles("addmm")
def _addmm(func: Any, input: Any, mat1: Any, mat2: Any, **kwargs: Any) -> Any:
    if input.dim() > 1 or "out" in kwargs:
        return NotImplemented
    return _on_rows(mat1, lambda rows: func(input, rows, mat2, **kwargs), 1)


@_handles("layer_norm rms_norm")
def _norm(func: Any, input: Any, normalized_shape: Any, *args: Any, **kwargs: Any) -> Any:
    dims = len(normalized_shape)
    return _on_rows(input, lambda rows: func(rows, normalized_shape, *args, **kwargs), dims)


@_handles("mean sum")
def _reduction(func: Any, input: Any, dim: Any = None, keepdim: Any = False, **kwargs: Any) -> Any:
    if dim != -1 or not keepdim or kwargs:
        return NotImplemented
    return _on_rows(input, lambda rows: func(rows, -1, True), 1)


@_handles(_ARITHMETIC)
def _arithmetic(func: Any, *operands: Any, **kwargs: Any) -> Any:
    packed = next((x for x in operands if _positions(x)), None)
    if packed is None or kwargs:
        return NotImplemented
    positions = packed.storage_.positions
    leading = packed.shape[: packed.leading]
    # A product with an ordinary tensor may be a masking, whose zeros must stay.
    is_sum = "add" in func.__name__ or "sub" in func.__name__

    def has_rows(x: Tensor) -> bool:
        is_aligned = x.dim() == packed.dim() and x.shape[: len(leading)] == leading
        return is_aligned and (is_sum or positions_of(x) is positions)

    varying = [
        x for x in operands if isinstance(x, Tensor) and x.dim() > packed.dim() - len(leading)
    ]
    if not all(map(has_rows, varying)):
        return NotImplemented
    rows = (rows_of(x, positions) if any(x is y for y in varying) else x for x in operands)
    return pack(func(*rows), positions, leading)


@_handles("cross_entropy")
def _cross_entropy(func: Any, input: Any, target: Tensor, **kwargs: Any) -> Any:
    positions = _positions(input)
    if not positions or input.dim() != 2 or target.dim() != 1 or kwargs["reduction"] == "none":
        return NotImplemented
    real, padded, _ = positions.on(target.device)
    positions.watch(positions.layer, (target[padded] != kwargs["ignore_index"]).any().float())
    return func(rows_of(input, positions), target[real], **kwargs)


@_handles("view reshape flatten unflatten view_as")
def _view(func: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    result = func(input, *args, **kwargs)
    if type(result) is Packed and result is not input and stand_in(input) is not None:
        result.node = result.grad_fn
    return result


@_handles("register_hook retain_grad")
def _hooked(func: Any, packed: Any, *args: Any, **kwargs: Any) -> Any:
    packed.storage_.is_hooked = True
    return NotImplemented


@_handles("contiguous")
def _contiguous(func: Any, packed: Any, *args: Any, **kwargs: Any) -> Any:
    """An autograd function, which runs without a gradient, may be about to call a kernel."""
    return NotImplemented if torch.is_grad_enabled() else func(plain(packed), *args, **kwargs)


@_handles(_RAW_ACCESS)
def _raw_access(func: Any, packed: Any, *args: Any, **kwargs: Any) -> Any:
    return func(plain(packed), *args, **kwargs)
