"""A gradient that stays in the parameters' own tensors."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from tsa.optim.buckets import aligned, buckets, local, pieces, shard_count, total

# A running sum of gradients: this rank's shard of each, by the parameter's place in the model.
Parts = dict[int, Tensor]


class GradientView:
    """What the built-in rules get for a large model. It is valid until the optimizer's step.

    Frozen weights cost nothing, and a sparse gradient stays sparse.
    """

    def __init__(
        self, parameters: Sequence[Tensor], gradients: Mapping[Tensor, Tensor], device: torch.device
    ) -> None:
        self.parameters = parameters
        self.device = device
        self.parts = {i: gradients[p] for i, p in enumerate(parameters) if p in gradients}

    def inner(self, first: Any, second: Any) -> Tensor:
        """Return the inner product of two vectors, each this view or a sum from `blend_into`."""
        ours, theirs = (self.parts if v is self else v for v in (first, second))
        rows: dict[int, list[list[Tensor]]] = defaultdict(list)
        for index, tensor in ours.items():
            if index in theirs:
                others = () if first is second else (theirs[index],)
                rows[shard_count(self.parameters[index])].append(aligned(tensor, *others))
        terms = [shards * (p[0] @ p[-1]) for shards, some in rows.items() for p in buckets(some)]
        return total(terms, self.device)

    def blend_into(self, running: Any, kept: float, weight: float, coarse: bool) -> Parts:
        parts: Parts = running if isinstance(running, dict) else {}
        if parts:
            torch._foreach_mul_(list(parts.values()), kept)
        pairs: list[Sequence[Tensor]] = []
        for index, gradient in self.parts.items():
            gradient = local(gradient)
            if index not in parts:
                dtype = torch.promote_types(gradient.dtype, torch.float32)
                dtype = torch.bfloat16 if coarse and dtype == torch.float32 else dtype
                parts[index] = torch.zeros_like(local(self.parameters[index].detach()), dtype=dtype)
            if gradient.is_sparse:
                parts[index].add_(gradient.coalesce().to(parts[index].dtype), alpha=weight)
            else:
                # Adding across dtypes copies what it adds, which pieces keep small.
                pairs.extend(pieces((parts[index], gradient)))
        if pairs:
            torch._foreach_add_([a for a, _ in pairs], [b for _, b in pairs], alpha=weight)
        return parts


def as_parts(flat: Tensor, parameters: Sequence[Tensor]) -> Parts:
    """Cut a flat vector over all the parameters into those of the trained ones."""
    cut = flat.split([p.numel() for p in parameters])
    pairs = enumerate(zip(cut, parameters, strict=True))
    return {i: part.view(p.shape).clone() for i, (part, p) in pairs if p.requires_grad}
