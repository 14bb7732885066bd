"""The length of a gradient in its optimizer's own norm, from which `GradientSplit` is made."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from tsa.measure.packs import aligned, packs, shard_count, total

# Where Adam's kin and RMSprop keep the v of their step g / √v.
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg")
_SMALLEST_PACK, _LARGEST_PACK = 2**15, 2**21


def squared_length(
    optimizer: torch.optim.Optimizer, gradients: Mapping[Tensor, Tensor], device: torch.device
) -> Tensor:
    """gᵀPg, with P = 1/√v where the optimizer keeps a v, and else 1. It waits for no device."""
    rows: dict[tuple[int, int], list[list[Tensor]]] = defaultdict(list)
    for parameter, gradient in gradients.items():
        state = optimizer.state.get(parameter, ())
        moments = [state[name] for name in _SECOND_MOMENTS if name in state]
        rows[shard_count(parameter), len(moments)].append(aligned(gradient, *moments))
    # Some five packs are alive at once, which must stay a small part of the weights.
    terms, most = [], max(_SMALLEST_PACK, sum(g.numel() for g in gradients.values()) // 32)
    for (shards, _), some in rows.items():
        for gradient, *moment in packs(some, min(most, _LARGEST_PACK)):
            # A weight that has had no gradient yet has no scale, and is left out.
            scaled = gradient * moment[0].rsqrt().nan_to_num_(posinf=0.0) if moment else gradient
            terms.append(shards * (gradient @ scaled))
    return total(terms, device)
