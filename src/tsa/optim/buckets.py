"""Operations on many tensors at once, sharded or sparse, that make no copy of the model."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

BUCKET_SIZE = 2**19


def gradients_of(optimizer: Optimizer) -> dict[Tensor, Tensor]:
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    return {p: p.grad for p in parameters if p.grad is not None}


def multiply(tensors: Iterable[Tensor], factor: Any) -> None:
    """Multiply in place, by a number or by a tensor of one value."""
    if not isinstance(factor, Tensor) and math.isclose(factor, 1, rel_tol=1e-12):
        return
    # foreach is fast only on tensors of one kind.
    kinds = defaultdict(list)
    for tensor in map(local, tensors):
        kinds[tensor.device, tensor.dtype].append(tensor)
    for (device, _), some in kinds.items():
        torch._foreach_mul_(some, factor.to(device) if isinstance(factor, Tensor) else factor)


def buckets(rows: Iterable[Sequence[Tensor]], most: int | None = None) -> Iterator[list[Tensor]]:
    """Yield flat buckets with the same entries of each column. A row's tensors have one shape."""
    waiting: list[Sequence[Tensor]] = []
    size, most = 0, most or BUCKET_SIZE
    for row in rows:
        for piece in pieces(row, most):
            if waiting and (
                size + piece[0].numel() > most or piece[0].device != waiting[0][0].device
            ):
                yield _bucket_of(waiting)
                waiting, size = [], 0
            waiting.append(piece)
            size += piece[0].numel()
    if waiting:
        yield _bucket_of(waiting)


def pieces(row: Sequence[Tensor], most: int | None = None) -> Iterable[Sequence[Tensor]]:
    """Return views of tensors of one shape, cut alike so that each fits a bucket."""
    first, most = row[0], most or BUCKET_SIZE
    if first.numel() <= most:
        return (row,)
    count = max(1, most * len(first) // first.numel())
    return zip(*(tensor.split(count) for tensor in row), strict=True)


def aligned(gradient: Tensor, *dense: Tensor) -> list[Tensor]:
    """Return the entries that `gradient` has on this rank, and the same ones of `dense`."""
    if gradient.is_sparse:
        gradient = gradient.coalesce()
        where = tuple(gradient.indices())
        return [gradient.values(), *(tensor[where] for tensor in dense)]
    return [local(tensor) for tensor in (gradient, *dense)]


def local(tensor: Any) -> Tensor:
    """Return this rank's shard of a DTensor, or any other tensor itself."""
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def shard_count(tensor: Any) -> int:
    """Return what turns the ranks' mean of a sum over their shards into the sum over all."""
    placements = enumerate(getattr(tensor, "placements", ()))
    return math.prod(tensor.device_mesh.size(i) for i, p in placements if not p.is_replicate())


def total(terms: Sequence[Tensor], device: torch.device) -> Tensor:
    if len(terms) == 1:
        return terms[0].to(device)
    if not terms:
        return torch.zeros((), device=device)
    return torch.stack([term.to(device) for term in terms]).sum()


def _bucket_of(rows: list[Sequence[Tensor]]) -> list[Tensor]:
    columns = []
    for column in zip(*rows, strict=True):
        flat = [tensor.reshape(-1) for tensor in column]
        bucket = flat[0] if len(flat) == 1 else torch.cat(flat)
        columns.append(torch.view_as_real(bucket).reshape(-1) if bucket.is_complex() else bucket)
    is_double = any(bucket.dtype == torch.float64 for bucket in columns)
    return [bucket.to(torch.float64 if is_double else torch.float32) for bucket in columns]


def flatten(tensors: Sequence[Tensor | None], parameters: Sequence[Tensor]) -> Tensor:
    """Return one vector of a tensor for each parameter, with zeros for None."""
    flat = torch.cat(
        [
            p.new_zeros(p.numel()) if t is None else t.to_dense().reshape(-1)
            for t, p in zip(tensors, parameters, strict=True)
        ]
    )
    return flat if flat.dtype in (torch.float32, torch.float64) else flat.float()
