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
from torch.utils._pytree import tree_map_only

aten = torch.ops.aten
as_stored = torch._C.DisableTorchFunctionSubclass
_SAME_ENTRIES = {aten.view.default, aten.detach.default, aten.alias.default}


class Positions:
    """Which rows of a flattened batch are real.

    Args:
        watch: is given a layer's name, and a tensor that says whether its padding was read.

    Attributes:
        draws_padded: whether dropout must draw the numbers of the padded run.
    """

    def __init__(
        self, is_real: np.ndarray, watch: Callable[[str, Tensor], None], draws_padded: bool
    ) -> None:
        self.count, self.real_count = is_real.size, int(is_real.sum())
        self.watch, self.draws_padded = watch, draws_padded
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
        return next((n for n in range(1, len(shape)) if math.prod(shape[:n]) == self.count), 0)

    def gather(self, padded: Tensor) -> Tensor:
        return padded.reshape(self.count, -1).index_select(0, self.on(padded.device)[0])


@dataclass
class _Storage:
    """What a `Packed` and its views share. It holds `rows` until something needs `padded`."""

    positions: Positions
    layer: str
    rows: Tensor | None
    padded: Tensor | None = None
    is_hooked: bool = False


class Packed(Tensor):
    """Autograd takes it for the padded tensor, so code that knows nothing of it stays right.

    Attributes:
        node: its `grad_fn`, for as long as the graph of the stored rows can stand in for that.
    """

    storage_: _Storage
    node: Any = None
    handlers: dict[Any, Callable[..., Any]] = {}  # noqa: RUF012

    @staticmethod
    def __new__(cls, storage: _Storage, shape: Sequence[int], like: Tensor) -> "Packed":
        packed = Tensor._make_wrapper_subclass(cls, shape, dtype=like.dtype, device=like.device)
        packed.storage_ = storage
        return packed

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with as_stored():
            if handler := cls.handlers.get(func):
                result = handler(func, *args, **(kwargs or {}))
                if result is not NotImplemented:
                    return result
            return func(*args, **(kwargs or {}))

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with as_stored():
            if func in _SAME_ENTRIES and (first := args[0]).is_contiguous():
                shape = func(torch.empty(first.shape, device="meta"), *args[1:]).shape
                return Packed(first.storage_, shape, first)
            values, options = tree_map_only(Packed, _padded_values, (args, kwargs or {}))
            result = func(*values, **options)
            if torch.Tag.inplace_view in func.tags:
                with no_dispatch():
                    func(*args, **(kwargs or {}))
            return result


def pack(rows: Tensor, positions: Positions, leading: Sequence[int], layer: str) -> Tensor:
    """The tensor of that leading shape, whose real positions hold `rows`."""
    flat = rows if rows.dim() == 2 else rows.flatten(1)
    with as_stored():
        packed = _Pack.apply(flat, _Storage(positions, layer, flat), (*leading, *rows.shape[1:]))
        packed.node = packed.grad_fn
    return packed


def positions_of(value: Any) -> Positions | None:
    """Those of a `Packed` that still has a row for each position, and was never written to."""
    if type(value) is not Packed:
        return None
    with as_stored():
        positions = value.storage_.positions
        return positions if not value._version and positions.leading_dims(value.shape) else None


def rows_of(tensor: Tensor, positions: Positions) -> Tensor:
    """The real positions of any tensor, along the first dimension."""
    with as_stored():
        trailing = tensor.shape[positions.leading_dims(tensor.shape) :]
        is_ours = positions_of(tensor) is positions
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


def largest_entries(gradient: Tensor, rows: int) -> Tensor:
    """For each row, a number that is 0 only if all its entries are. `any` is ten times slower."""
    flat = gradient.detach().reshape(rows, -1)
    return torch.maximum(flat.amax(1), -flat.amin(1))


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
        ctx.positions, ctx.layer = storage.positions, storage.layer
        return Packed(storage, shape, rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        positions = ctx.positions
        gradient = gradient.reshape(positions.count, -1)
        largest = largest_entries(gradient, positions.count)
        is_read = largest.index_select(0, positions.on(gradient.device)[1]).any()
        # An overflow under a loss scaler turns zeros into NaN.
        positions.watch(ctx.layer, is_read & largest.amax().isfinite())
        return positions.gather(gradient), None, None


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
