"""Measure how per-sample gradients spread around their mean."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.utils._pytree import tree_flatten, tree_unflatten

from tsa.batches import cut_rows, has_rows
from tsa.errors import InputError
from tsa.optim.buckets import buckets
from tsa.resizing.layout import Chunk
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.schedules import GradientNoise

# Per-sample gradients are held this many numbers at a time.
_NUMBERS_AT_ONCE = 4_000_000
# For each parameter's index, a matrix with one group's gradient in each row.
_Rows = dict[int, Tensor]


class NoiseMeter:
    """Estimate the variance V from the gradients of groups of samples.

    For J groups with m_j samples and mean gradient g_j, Σ m_j ‖g_j − g‖² / (J − 1) has the
    expectation V. A group is one sample, unless BatchNorm couples the samples or the batch cannot
    be cut by rows.
    """

    def __init__(self, measured: MeasuredModel) -> None:
        self.measured = measured
        self._vectorises = True
        # `functional_call` calls `forward`, but the loss is in `training_step`.
        self._loss_module = nn.ModuleList([measured.module])
        self._loss_module.forward = measured.loss

    def measure(
        self, chunks: Iterable[Chunk], direction: Sequence[Tensor | None] | None = None
    ) -> tuple[GradientNoise | None, int]:
        """Return the noise of chunks that are on the device, or None for one group, and their size.

        `direction` is the batch gradient by parameter, if the variance along it is wanted.
        """
        ranks = self.measured.ranks
        exact = torch.float32 if ranks.device.type == "mps" else torch.float64
        totals = {
            index: p.new_zeros(p.numel(), dtype=torch.promote_types(p.dtype, torch.float32))
            for index, p in enumerate(self.measured.parameters)
            if p.requires_grad
        }
        squares, along, along_squares = torch.zeros(3, dtype=exact, device=ranks.device)
        count = groups = 0
        for gradients, rows, size in self._group_gradients(chunks):
            products = torch.zeros(rows, dtype=exact, device=ranks.device)
            for index, matrix in gradients.items():
                matrix = matrix.to(totals[index].dtype)
                totals[index].add_(matrix[0] if rows == 1 else matrix.sum(0), alpha=size)
                squares += size * torch.linalg.vector_norm(matrix, dim=1).to(exact).square().sum()
                if direction is not None and (piece := direction[index]) is not None:
                    products += matrix @ piece.to_dense().reshape(-1).to(matrix.dtype)
            along += size * products.sum()
            along_squares += size * products.square().sum()
            count += size * rows
            groups += rows
        sums = [[ranks.sum(tensor)] for tensor in totals.values()]
        length = sum(bucket.to(exact).square().sum() for (bucket,) in buckets(sums)) / ranks.count
        means = ranks.mean_numbers([squares, along, along_squares, length, count, groups])
        return _noise(*(ranks.count * mean for mean in means))

    def _group_gradients(self, chunks: Iterable[Chunk]) -> Iterator[tuple[_Rows, int, int]]:
        """Yield the gradients of some groups, their number, and the size of each."""
        coupled = self.measured.has_batch_norm()
        trained = sum(p.numel() for p in self.measured.parameters if p.requires_grad)
        at_once = max(1, _NUMBERS_AT_ONCE // trained)
        for batch, size in chunks:
            if size == 0:
                continue
            if not has_rows(batch, size) or (coupled and size < 4):
                yield self._gradient_row(batch), 1, size
            elif coupled:
                for start, stop in ((0, size // 2), (size // 2, size)):
                    yield self._gradient_row(cut_rows(batch, start, stop)), 1, stop - start
            else:
                for start in range(0, size, at_once):
                    stop = min(size, start + at_once)
                    yield from self._sample_gradients(cut_rows(batch, start, stop), stop - start)

    def _gradient_row(self, batch: Any) -> _Rows:
        gradients = enumerate(self.measured.gradients(self.measured.loss(batch)))
        return {index: g.to_dense().reshape(1, -1) for index, g in gradients if g is not None}

    def _sample_gradients(self, batch: Any, size: int) -> Iterator[tuple[_Rows, int, int]]:
        if self._vectorises:
            try:
                with warnings.catch_warnings():
                    # torch warns of each operation that vmap runs in a loop.
                    warnings.simplefilter("ignore", UserWarning)
                    gradients = self._vectorised_gradients(batch, size)
            except InputError:
                raise
            except Exception:
                # .item(), branches on values, metrics and sparse inputs all fail, each its own way.
                self._vectorises = False
            else:
                yield gradients, size, 1
                return
        for row in range(size):
            yield self._gradient_row(cut_rows(batch, row, row + 1)), 1, 1

    def _vectorised_gradients(self, batch: Any, size: int) -> _Rows:
        leaves, structure = tree_flatten(batch)
        named = dict(self._loss_module.named_parameters())

        def sample_loss(weights: dict[str, Tensor], sample: list[Tensor]) -> Tensor:
            one = tree_unflatten([leaf.unsqueeze(0) for leaf in sample], structure)
            return functional_call(self._loss_module, weights, (one,))

        weights = {name: p.detach() for name, p in named.items() if p.requires_grad}
        with torch.no_grad():
            rows = vmap(grad(sample_loss), (None, 0), randomness="different")(weights, leaves)
        names = {id(p): name for name, p in named.items() if name in rows}
        places = enumerate(self.measured.parameters)
        return {i: rows[names[id(p)]].reshape(size, -1) for i, p in places if id(p) in names}


def _noise(
    squares: float, along: float, along_squares: float, length: float, count: float, groups: float
) -> tuple[GradientNoise | None, int]:
    count, groups = round(count), round(groups)
    if groups < 2:
        return None, count
    squared_norm = length / count**2
    noise = GradientNoise(
        squared_norm,
        variance=max(0.0, squares - count * squared_norm) / (groups - 1),
        inner_product_variance=max(0.0, along_squares - along * along / count) / (groups - 1),
    )
    return noise, count
