"""A gradient's length, and its distance from that of a part of its batch, for `GradientSplit`.

The distance needs the part's gradient. In place of a copy, evenly spaced entries of it are kept.
Nothing here waits for a device.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from tsa.optim.buckets import local, shard_count, total

# Where Adam's kin, RMSprop and bitsandbytes keep the v of their step g / √v.
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "state2")
# A sketch has every entry of a model up to the first size, and never many more than the second.
_FEWEST_ENTRIES, _MOST_ENTRIES = 2**12, 2**16
# In between it has one in so many, so that it is small beside the weights.
_USUAL_STRIDE = 64


def squared_length(gradients: Mapping[Tensor, Tensor], device: torch.device) -> Tensor:
    """Return ‖g‖². For sharded weights, that is the ranks' mean of the result."""
    kinds = defaultdict(list)
    for parameter, gradient in gradients.items():
        entries = gradient.coalesce().values() if gradient.is_sparse else local(gradient)
        kinds[shard_count(parameter), entries.device, entries.dtype].append(entries)
    norms = [(kind[0], torch.stack(torch._foreach_norm(some))) for kind, some in kinds.items()]
    return total([shards * _precise(each).square().sum() for shards, each in norms], device)


def sketch(
    optimizer: Optimizer, gradients: Mapping[Tensor, Tensor], device: torch.device
) -> Tensor:
    """Return the same few entries of any gradient of this optimizer, or zeros for a missing one."""
    parameters, stride = _layout(optimizer)
    pieces = [
        _entries(gradients[p], stride).to(device)
        if p in gradients
        else torch.zeros(_count(p, stride), device=device)
        for p in parameters
    ]
    return _precise(torch.cat(pieces)) if pieces else torch.zeros(0, device=device)


def split_squares(
    optimizer: Optimizer, part: Tensor, whole: Tensor, is_adaptive: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Estimate ‖part‖², ‖whole‖² and ‖part − whole‖² from two sketches.

    The norm is the optimizer's own, gᵀg / √v. For sharded weights the ranks' mean is meant.
    An adaptive optimizer that keeps no v for each weight is given one for each tensor.
    """
    parameters, stride = _layout(optimizer)
    sizes, moments = [_count(p, stride) for p in parameters], []
    for parameter, squares in zip(parameters, (part**2 + whole**2).split(sizes), strict=True):
        state = optimizer.state.get(parameter, {})
        moment = next((state[name] for name in _SECOND_MOMENTS if name in state), None)
        if moment is not None and moment.shape == parameter.shape and moment.dtype != torch.uint8:
            moments.append(_entries(moment, stride).to(whole))
        elif is_adaptive:
            moments.append(squares.mean().expand_as(squares))
        else:
            moments.append(torch.ones_like(squares))
    # A weight that has had no gradient yet has no scale, and is left out.
    scales = torch.cat(moments).rsqrt().nan_to_num_(posinf=0.0)
    scales *= stride * max(map(shard_count, parameters), default=1)
    # A matrix product would overflow in 16 bits, as a manual step runs inside autocast.
    first, second, distance = (x.square().mul_(scales).sum() for x in (part, whole, part - whole))
    return first, second, distance


def _layout(optimizer: Optimizer) -> tuple[list[Tensor], int]:
    every = (p for group in optimizer.param_groups for p in group["params"])
    parameters = [p for p in every if (p.requires_grad or p.grad is not None) and not is_lazy(p)]
    size = sum(p.numel() for p in parameters)
    stride = max(1, min(_USUAL_STRIDE, size // _FEWEST_ENTRIES), size // _MOST_ENTRIES)
    # A stride that shares a factor with a layer's width would meet only some of its columns.
    while math.gcd(stride, 2 * 3 * 5 * 7) > 1:
        stride += 1
    return parameters, stride


def _count(parameter: Tensor, stride: int) -> int:
    return math.ceil(local(parameter).numel() / stride) * (2 if parameter.is_complex() else 1)


def _entries(tensor: Tensor, stride: int) -> Tensor:
    if tensor.is_sparse:
        entries = _sparse_entries(tensor.coalesce(), stride)
    else:
        entries = local(tensor).reshape(-1)[::stride]
    return torch.view_as_real(entries).reshape(-1) if entries.is_complex() else entries


def _sparse_entries(tensor: Tensor, stride: int) -> Tensor:
    """Return the entries that the dense tensor would give."""
    values, width = tensor.values(), math.prod(tensor.shape[tensor.sparse_dim() :])
    rows = torch.zeros_like(tensor.indices()[0])
    for index, size in zip(tensor.indices(), tensor.shape, strict=False):
        rows = rows * size + index
    places = (rows[:, None] * width + torch.arange(width, device=rows.device)).reshape(-1)
    entries = values.new_zeros(math.ceil(tensor.numel() / stride))
    return entries.index_add_(0, places // stride, values.reshape(-1) * (places % stride == 0))


def _precise(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype == torch.float64 else tensor.float()
