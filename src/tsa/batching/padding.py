"""Finds the padding in collated batches, from their values alone."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A width that never changes is taken for padding only if it is this large, and this empty.
_LEAST_FIXED_WIDTH, _LEAST_FIXED_SHARE = 8, 0.1


class Padded(NamedTuple):
    """A column of a batch that has an entry for each position.

    Attributes:
        fill: its value in the padding. None for one that has no such, like position numbers.
    """

    column: int
    axis: int
    fill: float | None


class Padding(NamedTuple):
    """Columns of one width, such as tokens, mask and labels. A source and a target have one each.

    Attributes:
        lengths: the columns that state each row's length.
        is_fixed: whether all the batches that were seen had one width.
    """

    members: tuple[Padded, ...]
    is_left: bool
    lengths: tuple[int, ...]
    is_fixed: bool

    def width(self, batch: Sequence[Any]) -> int:
        return int(batch[self.members[0].column].shape[self.members[0].axis])

    def row_lengths(self, batch: Sequence[Any]) -> Tensor:
        """Past its length, a row holds nothing but the fill in every column."""
        found = [batch[column].long() for column in self.lengths]
        for column, axis, fill in self.members:
            if fill is not None:
                found.append(_extent(differs(batch[column], axis, fill), self.is_left))
        return torch.stack([each.cpu() for each in found]).amax(0).clamp(1, self.width(batch))

    def resize(self, batch: list[Any], width: int) -> None:
        """Cut or extend the padding."""
        for column, axis, fill in self.members:
            tensor, have = batch[column], batch[column].shape[axis]
            if width < have:
                batch[column] = tensor.narrow(axis, (have - width) * self.is_left, width)
            elif width > have:
                shape = [*tensor.shape[:axis], width - have, *tensor.shape[axis + 1 :]]
                extra = tensor.new_full(shape, fill or 0)
                batch[column] = torch.cat(
                    [extra, tensor] if self.is_left else [tensor, extra], axis
                )

    def plain(self) -> list[Any]:
        return [[list(member) for member in self.members], *self[1:]]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Padding":
        return cls(tuple(Padded(*member) for member in plain[0]), *plain[1:])


def find_padding(batches: Sequence[list[Any]]) -> list[Padding]:
    """The likely padding of some batches' columns, widest first. The loss must confirm it."""
    by_widths: dict[tuple[int, ...], list[tuple[int, int]]] = defaultdict(list)
    tensors = {
        index: column
        for index, column in enumerate(zip(*batches, strict=True))
        if all(isinstance(x, Tensor) and x.layout == torch.strided and x.numel() for x in column)
        and not column[0].is_complex()
    }
    for index, column in sorted(tensors.items(), key=lambda item: item[1][0].dim()):
        if (axis := _position_axis(column, set(by_widths))) is not None:
            by_widths[tuple(tensor.shape[axis] for tensor in column)].append((index, axis))
    stated = [i for i, c in tensors.items() if c[0].dim() == 1 and c[0].dtype in _INTEGERS]
    found = []
    for widths, members in sorted(by_widths.items(), key=lambda item: -max(item[0])):
        is_fixed = len(set(widths)) == 1
        if is_fixed and widths[0] < _LEAST_FIXED_WIDTH:
            continue
        sides = [_on_side(batches, members, is_left, stated, is_fixed) for is_left in (False, True)]
        least = _LEAST_FIXED_SHARE * is_fixed
        # A mask alone reads both ways. The side on which more columns have a fill is the one.
        if likely := [(share > _LEAST_FIXED_SHARE, p) for share, p in sides if share > least]:
            found.append(max(likely, key=lambda each: (each[0], _fills(each[1])))[1])
    return found


def differs(tensor: Tensor, axis: int, fill: Any) -> Tensor:
    """For each row and position, whether it holds anything but `fill`."""
    is_other = ~tensor.isnan() if isinstance(fill, float) and fill != fill else tensor != fill
    return is_other if tensor.dim() == 2 else is_other.movedim(axis, 1).flatten(2).any(2)


_INTEGERS = (torch.int16, torch.int32, torch.int64)


def _position_axis(column: Sequence[Tensor], known: set[tuple[int, ...]]) -> int | None:
    """The second axis, as in (rows, time, features), or the last, as in (rows, channels, time)."""
    dims = {tensor.dim() for tensor in column}
    if len(dims) > 1 or (last := min(dims) - 1) < 1:
        return None
    widths = {axis: tuple(tensor.shape[axis] for tensor in column) for axis in (1, last)}
    varying = [axis for axis in widths if len(set(widths[axis])) > 1]
    matching = [axis for axis in widths if widths[axis] in known]
    longest = [max(widths, key=widths.__getitem__)] if last <= 2 else []
    return next(iter(varying + matching + longest), None)


def _on_side(
    batches: Sequence[list[Any]],
    members: list[tuple[int, int]],
    is_left: bool,
    stated: list[int],
    is_fixed: bool,
) -> tuple[float, Padding]:
    """The padding if it is on that side, and its share of the positions."""
    runs, edges = [], []
    for column, axis in members:
        found = [_edge_run(batch[column], axis, is_left) for batch in batches]
        runs.append(torch.cat([run for run, _ in found]).cpu())
        edges.append(torch.cat([edge for _, edge in found]))
    # Tokens always count. Features, and position numbers, may hold anything in the padding.
    has_fill = [
        bool(run.max() > 1) or _are_tokens(batches[0][column])
        for run, (column, _) in zip(runs, members, strict=True)
    ]
    # The fill is what the shortest row ends in.
    filled = [run for run, has in zip(runs, has_fill, strict=True) if has] or runs
    shortest = int(torch.stack(filled).amin(0).argmax())
    padded = tuple(
        Padded(column, axis, edge[shortest].item() if has else None)
        for (column, axis), edge, has in zip(members, edges, has_fill, strict=True)
    )
    padding = Padding(padded, is_left, (), is_fixed)
    lengths = [column for column in stated if _states_lengths(batches, column, padding)]
    is_all_fill = torch.stack(filled).amin(0)[shortest] == max(map(padding.width, batches))
    # In batches that happen to have no padding, a closing token would be taken for it.
    is_unmasked = any(all((batch[c] == 1).all() for batch in batches) for c, _ in members)
    is_closing = torch.stack(filled).amin(0)[shortest] <= 1
    if not lengths and (is_all_fill or is_unmasked or is_closing or not any(has_fill)):
        return 0.0, padding
    padding = padding._replace(lengths=tuple(lengths))
    rows = [padding.row_lengths(batch) for batch in batches]
    positions = sum(len(r) * padding.width(batch) for r, batch in zip(rows, batches, strict=True))
    return 1 - int(torch.cat(rows).sum()) / positions, padding


def _fills(padding: Padding) -> int:
    return sum(member.fill is not None for member in padding.members)


def _are_tokens(tensor: Tensor) -> bool:
    return tensor.dtype in _INTEGERS and (len(tensor) == 1 or not bool((tensor == tensor[0]).all()))


def _states_lengths(batches: Sequence[list[Any]], column: int, padding: Padding) -> bool:
    stated = [batch[column].cpu() for batch in batches]
    widths = [padding.width(batch) for batch in batches]
    if any(s.min() < 0 or s.max() > width for s, width in zip(stated, widths, strict=True)):
        return False
    if all(member.fill is None for member in padding.members):
        # Flat features beside class labels would pass for sequences beside their lengths.
        if padding.is_fixed and all(batches[0][m.column].dim() == 2 for m in padding.members):
            return False
        return all(2 * s.max() > width for s, width in zip(stated, widths, strict=True))
    found = torch.cat([padding.row_lengths(batch) for batch in batches])
    # A row may end in tokens that equal the fill, or in a closing one that is not counted.
    return len(found) == sum(map(len, stated)) and bool(
        ((torch.cat(stated) - found).abs() <= 1).float().mean() > 0.5
    )


def _edge_run(tensor: Tensor, axis: int, is_left: bool) -> tuple[Tensor, Tensor]:
    """For each row, how many positions at that edge hold just one value, and the value."""
    edge = tensor.select(axis, 0 if is_left else -1).reshape(len(tensor), -1)[:, 0]
    if tensor.is_floating_point():
        tensor = tensor.nan_to_num(nan=torch.finfo(tensor.dtype).min)
    fill = tensor.select(axis, 0 if is_left else -1).reshape(len(tensor), -1)[:, 0]
    is_other = differs(tensor, axis, fill.view(-1, *[1] * (tensor.dim() - 1)))
    return tensor.shape[axis] - _extent(is_other, is_left), edge


def _extent(is_real: Tensor, is_left: bool) -> Tensor:
    places = torch.arange(1, is_real.shape[1] + 1, device=is_real.device)
    return (is_real * (places.flip(0) if is_left else places)).amax(1)
