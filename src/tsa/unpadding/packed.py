"""A tensor that has its padded shape, and stores only the rows of its real positions.

An operation that treats each position alone runs on those rows. Any other gets the padded tensor,
in which each padded position is a copy of a real one, since zeros could become NaN.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._mode_utils import no_dispatch

aten = torch.ops.aten
as_stored = torch._C.DisableTorchFunctionSubclass
_SAME_ENTRIES = {aten.view.default, aten.detach.default, aten.alias.default}


class Positions:
    """Which rows of a flattened batch are real.

    Args:
        watch: is given a layer's name, and numbers that are 0 unless its padding was read.

    Attributes:
        layer: the name of the latest linear layer that has computed them.
        draws_padded: whether dropout must draw the numbers of the padded run.
    """

    def __init__(self, is_real: np.ndarray, watch: Callable[..., None], draws_padded: bool) -> None:
        self.count, self.real_count = is_real.size, int(is_real.sum())
        self.watch, self.draws_padded, self.layer = watch, draws_padded, ""
        copied = np.maximum(is_real.cumsum() - 1, 0)
        indices = np.concatenate([is_real.nonzero()[0], (~is_real).nonzero()[0], copied])
        self._indices = torch.from_numpy(indices)
        self._by_device: dict[torch.device, Sequence[Tensor]] = {}

    def on(self, device: torch.device) -> Sequence[Tensor]:
        """The real positions, the padded ones, and for each position the row that fills it."""
        if device not in self._by_device:
            sizes = [self.real_count, self.count - self.real_count, self.count]
            self._by_device[device] = self._indices.to(device, non_blocking=True).split(sizes)
        return self._by_device[device]

    def leading_dims(self, shape: Sequence[int]) -> int:
        """How many of the first dimensions are the positions; 0 if none are."""
        size = 1
        for dims, length in enumerate(shape[:-1], 1):
            if (size := size * length) == self.count:
                return dims
        return 0

    def gather(self, padded: Tensor) -> Tensor:
        return padded.reshape(self.count, -1).index_select(0, self.on(padded.device)[0])


@dataclass
class _Storage:
    """What a `Packed` and its views share. It holds `rows` until something needs `padded`."""

    positions: Positions
    rows: Tensor | None
    padded: Tensor | None = None
    is_hooked: bool = False


class Packed(Tensor):
    """Autograd takes it for the padded tensor, so code that knows nothing of it stays right.

    Attributes:
        leading: how many of its first dimensions are the positions; 0 if none are.
        node: its `grad_fn`, for as long as the graph of the stored rows can stand in for that.
    """

    storage_: _Storage
    leading: int
    node: Any = None
    handlers: dict[Any, Callable[..., Any]] = {}  # noqa: RUF012

    @staticmethod
    def __new__(cls, storage: _Storage, shape: Sequence[int], like: Tensor) -> "Packed":
        packed = Tensor._make_wrapper_subclass(cls, shape, dtype=like.dtype, device=like.device)
        packed.storage_, packed.leading = storage, storage.positions.leading_dims(shape)
        return packed

    # A compiled function that is given one would else compile these, for each count of rows.
    @classmethod
    @torch._disable_dynamo
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with as_stored():
            if handler := cls.handlers.get(func):
                result = handler(func, *args, **(kwargs or {}))
                if result is not NotImplemented:
                    return result
            return func(*args, **(kwargs or {}))

    @classmethod
    @torch._disable_dynamo
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with as_stored():
            if func in _SAME_ENTRIES and (first := args[0]).is_contiguous():
                shape = args[1] if args[1:] else first.shape
                if -1 in shape:
                    shape = [first.numel() // -math.prod(shape) if n < 0 else n for n in shape]
                if math.prod(shape) != first.numel():
                    raise RuntimeError(
                        f"shape {args[1]} is invalid for input of size {first.numel()}"
                    )
                return Packed(first.storage_, shape, first)
            options = {name: _unwrapped(value) for name, value in (kwargs or {}).items()}
            result = func(*map(_unwrapped, args), **options)
            if torch.Tag.inplace_view in func.tags:
                with no_dispatch():
                    func(*args, **(kwargs or {}))
            return result


def pack(rows: Tensor, positions: Positions, leading: Sequence[int]) -> Tensor:
    """The tensor of that leading shape, whose real positions hold `rows`."""
    flat = rows if rows.dim() == 2 else rows.flatten(1)
    with as_stored():
        packed = _Pack.apply(flat, _Storage(positions, flat), (*leading, *rows.shape[1:]))
        packed.node = packed.grad_fn
    return packed


def positions_of(value: Any) -> Positions | None:
    """Those of a `Packed` that still has a row for each position, and was never written to."""
    if type(value) is not Packed or not value.leading:
        return None
    with as_stored():
        return None if value._version else value.storage_.positions


def rows_of(tensor: Any, positions: Positions) -> Tensor:
    """The real positions of any tensor, along the first dimension."""
    with as_stored():
        is_ours = positions_of(tensor) is positions
        trailing = tensor.shape[
            tensor.leading if is_ours else positions.leading_dims(tensor.shape) :
        ]
        rows = stand_in(tensor) if is_ours else None
        if rows is None:
            rows = _Gather.apply(tensor, positions, is_ours)
        return rows if len(trailing) == 1 else rows.unflatten(1, trailing)


def stand_in(packed: Any) -> Tensor | None:
    """The stored rows, if a gradient may go to them directly."""
    storage = packed.storage_
    is_direct = packed.node is not None and packed.grad_fn is packed.node and not storage.is_hooked
    return storage.rows if is_direct else None


def plain(packed: Tensor) -> Tensor:
    """An ordinary tensor with the same values and gradient."""
    with as_stored():
        return _Plain.apply(packed)


def _unwrapped(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return [*map(_unwrapped, argument)]
    return _padded_values(argument) if type(argument) is Packed else argument


def _padded_values(packed: Packed) -> Tensor:
    storage = packed.storage_
    if storage.padded is None:
        assert storage.rows is not None
        copied = storage.positions.on(storage.rows.device)[2]
        storage.padded, storage.rows = storage.rows.detach().index_select(0, copied), None
    return storage.padded.as_strided(packed.shape, packed.stride())


# None of these saves a tensor. So what is cached cannot change what a checkpointed layer saves.


class _Pack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, storage: _Storage, shape: Sequence[int]) -> Tensor:
        ctx.positions, ctx.layer = storage.positions, storage.positions.layer
        return Packed(storage, shape, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        positions = ctx.positions
        gradient = gradient.reshape(positions.count, -1)
        real, padded, _ = positions.on(gradient.device)
        positions.watch(ctx.layer, *gradient.detach().index_select(0, padded).aminmax())
        return gradient.index_select(0, real), None, None


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Any, positions: Positions, is_ours: bool) -> Tensor:
        ctx.positions, ctx.shape = positions, tensor.shape
        stored = tensor.storage_.rows if is_ours else None
        return positions.gather(tensor) if stored is None else stored.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        padded = gradient.new_zeros(ctx.positions.count, gradient.shape[1])
        padded.index_copy_(0, ctx.positions.on(gradient.device)[0], gradient)
        return padded.view(ctx.shape), None, None


class _Plain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, packed: Packed) -> Tensor:
        return _padded_values(packed).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient
