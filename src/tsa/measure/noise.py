"""How per-sample gradients spread around their mean."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.utils._pytree import tree_flatten, tree_unflatten

from tsa.batching.layout import Chunk
from tsa.errors import InputError
from tsa.measure.subject import Subject
from tsa.schedules import GradientNoise

# Per-sample gradients are held this many numbers at a time.
_NUMBERS_AT_ONCE = 4_000_000


class NoiseMeter:
    """Estimates V from the gradients of parts of a batch.

    For J parts with m_j samples and mean gradient g_j, Σ m_j ‖g_j − g‖² / (J − 1) has the
    expectation V. The parts are single samples, by torch.func or else one by one. Where a sample
    has no gradient of its own (BatchNorm), or a batch cannot be cut by rows, they are larger.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._vectorises = True
        self._loss_module = _LossModule(subject)

    def measure(
        self, chunks: Iterable[Chunk], direction: Tensor | None = None
    ) -> tuple[GradientNoise | None, int]:
        """The noise in chunks that are on the device, if they have two parts; and their size.

        `direction` is the batch gradient, where the spread along it is wanted.
        """
        parameters = self.subject.parameters
        total = self.subject.flatten([None] * len(parameters))
        squares = along = along_squares = count = parts = 0.0
        for gradients, size in self._part_gradients(chunks):
            total += size * gradients.sum(0)
            squares += size * _sum_of_squares(torch.linalg.vector_norm(gradients, dim=1))
            if direction is not None:
                products = gradients @ direction
                along += size * float(products.cpu().double().sum())
                along_squares += size * _sum_of_squares(products)
            count += size * len(gradients)
            parts += len(gradients)
        ranks = self.subject.ranks
        squares, along, along_squares, count, parts = ranks.sum_numbers(
            squares, along, along_squares, count, parts
        )
        if parts < 2:
            return None, int(count)
        squared_norm = _sum_of_squares(ranks.sum(total)) / count**2
        noise = GradientNoise(
            squared_norm,
            variance=max(0.0, squares - count * squared_norm) / (parts - 1),
            inner_product_variance=max(0.0, along_squares - along * along / count) / (parts - 1),
        )
        return noise, int(count)

    def _part_gradients(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Tensor, int]]:
        """Matrices with a part's gradient in each row, and the size of those parts."""
        coupled = self.subject.has_batch_norm()
        at_once = max(1, _NUMBERS_AT_ONCE // sum(p.numel() for p in self.subject.parameters))
        for batch, size in chunks:
            if size == 0:
                continue
            if not _has_rows(batch, size) or (coupled and size < 4):
                yield self._gradient_row(batch), size
            elif coupled:
                for start, stop in ((0, size // 2), (size // 2, size)):
                    yield self._gradient_row(_rows(batch, start, stop)), stop - start
            else:
                for start in range(0, size, at_once):
                    stop = min(size, start + at_once)
                    yield self._sample_gradients(_rows(batch, start, stop), stop - start), 1

    def _gradient_row(self, batch: Any) -> Tensor:
        return self.subject.gradient(self.subject.loss(batch))[None]

    def _sample_gradients(self, batch: Any, size: int) -> Tensor:
        if self._vectorises:
            try:
                with warnings.catch_warnings():
                    # torch warns of each operation that vmap runs in a loop.
                    warnings.simplefilter("ignore", UserWarning)
                    return self._vectorised_gradients(batch, size)
            except InputError:
                raise
            except Exception:
                # .item(), branches on values, metrics and sparse inputs all fail, each its own way.
                self._vectorises = False
        return torch.cat([self._gradient_row(_rows(batch, i, i + 1)) for i in range(size)])

    def _vectorised_gradients(self, batch: Any, size: int) -> Tensor:
        leaves, structure = tree_flatten(batch)
        named = dict(self._loss_module.named_parameters())

        def sample_loss(weights: dict[str, Tensor], sample: list[Tensor]) -> Tensor:
            one = tree_unflatten([leaf.unsqueeze(0) for leaf in sample], structure)
            return functional_call(self._loss_module, weights, (one,))

        weights = {name: p.detach() for name, p in named.items() if p.requires_grad}
        with torch.no_grad():
            found = vmap(grad(sample_loss), (None, 0), randomness="different")(weights, leaves)
        columns = [
            found[name].reshape(size, -1) if name in found else p.new_zeros(size, p.numel())
            for name, p in named.items()
        ]
        gradients = torch.cat(columns, dim=1)
        return gradients if gradients.dtype == torch.float64 else gradients.float()


class _LossModule(nn.Module):
    """`functional_call` calls `forward`, and the loss is in `training_step`."""

    def __init__(self, subject: Subject) -> None:
        super().__init__()
        self.module = subject.module
        self.forward = subject.loss


def _has_rows(batch: Any, size: int) -> bool:
    leaves, _ = tree_flatten(batch)
    return all(isinstance(x, Tensor) and x.dim() > 0 and len(x) == size for x in leaves)


def _rows(batch: Any, start: int, stop: int) -> Any:
    leaves, structure = tree_flatten(batch)
    cut = [
        x[start:stop]
        if x.layout == torch.strided
        else x.to_sparse().index_select(0, torch.arange(start, stop, device=x.device))
        for x in leaves
    ]
    return tree_unflatten(cut, structure)


def _sum_of_squares(values: Tensor) -> float:
    return float(values.cpu().double().square().sum())
