"""The measurements that a schedule may ask for, and the count of what they cost."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from tsa.batching.layout import Chunk, Layout
from tsa.batching.samples import Draws
from tsa.batching.seeds import derive_seed, seed_globals, seeded_generator
from tsa.measure.subject import Subject


class ModelProbe:
    """Implements `tsa.schedules.Probe`. The processes share the work and get the same answer.

    Attributes:
        spent: the per-sample gradients and losses so far; a Hessian product counts twice.
        draws: how many sets of samples were drawn, which picks the next one.
        is_starting: true before the first step, when a stream may not be read a second time.
    """

    def __init__(self, subject: Subject, samples: Draws, layout: Layout) -> None:
        self.subject = subject
        self.samples = samples
        self.layout = layout
        self.spent = 0
        self.draws = 0
        self.is_starting = False

    def draw(self, count: int | None, layout: Layout | None = None) -> Iterator[Chunk]:
        """New samples, on the device. Read them inside `subject.undisturbed`."""
        self.draws += 1
        key = f"probe {self.draws}"
        draw = self.samples.glimpse if self.is_starting else self.samples.draw
        chunks = draw(count, key, layout or self.layout)
        return (Chunk(self.subject.to_device(c.batch), c.counted) for c in self.seeded(chunks, key))

    def seeded(self, chunks: Iterable[Chunk], key: str) -> Iterator[Chunk]:
        """`chunks`, each with the generators seeded, so that dropout repeats for the same key."""
        ranks = self.subject.ranks
        for number, chunk in enumerate(chunks):
            seed_globals(derive_seed(self.samples.seed, key, ranks.rank, number), ranks.device)
            yield chunk

    def loss(self, samples: int | None = None) -> float:
        total, count = 0.0, 0.0
        with self.subject.undisturbed(), torch.no_grad():
            for batch, counted in self.draw(samples):
                total += counted * float(self.subject.loss(batch))
                count += counted
        total, count = self.subject.ranks.sum_numbers(total, count)
        self.spent += int(count)
        return total / count

    def hessian(self, samples: int) -> Callable[[Tensor], Tensor]:
        with self.subject.undisturbed():
            chunks = list(self.draw(samples))
        key = f"hessian {self.draws}"
        (count,) = self.subject.ranks.sum_numbers(sum(chunk.counted for chunk in chunks))

        def product(direction: Tensor) -> Tensor:
            self.spent += 2 * int(count)
            with self.subject.undisturbed():
                try:
                    total = self._second_derivative(self.seeded(chunks, key), direction)
                except (RuntimeError, NotImplementedError):
                    # Fused attention, cuDNN's RNNs and many custom functions have none.
                    total = self._gradient_difference(chunks, key, direction)
            return self.subject.ranks.sum(total).div_(count)

        return product

    def random_direction(self) -> Tensor:
        self.draws += 1
        generator = seeded_generator(self.samples.seed, "direction", self.draws)
        parts = [
            torch.randn(p.shape, generator=generator).to(p) if p.requires_grad else None
            for p in self.subject.parameters
        ]
        direction = self.subject.flatten(parts)
        return direction / direction.norm()

    def _second_derivative(self, chunks: Iterable[Chunk], direction: Tensor) -> Tensor:
        total = torch.zeros_like(direction)
        for batch, counted in chunks:
            self._add_product(total, batch, counted, direction)
        return total

    def _add_product(self, total: Tensor, batch: Any, counted: int, direction: Tensor) -> None:
        subject = self.subject
        first = subject.gradients(subject.loss(batch), create_graph=True)
        pairs = [
            (gradient.to_dense(), part.to(gradient.dtype))
            for gradient, part in zip(first, subject.unflatten(direction), strict=True)
            if gradient is not None and gradient.requires_grad
        ]
        if not pairs or _has_dead_end(gradient for gradient, _ in pairs):
            raise NotImplementedError("a function in the model is once differentiable")
        second = subject.gradients([gradient for gradient, _ in pairs], [part for _, part in pairs])
        del first, pairs
        for part, product in zip(subject.unflatten(total), second, strict=True):
            if product is not None:
                part += product.to_dense().to(part.dtype) * counted

    def _gradient_difference(self, chunks: list[Chunk], key: str, direction: Tensor) -> Tensor:
        parameters = self.subject.parameters
        weights = [p.detach().clone() for p in parameters]
        # Long enough to rise over rounding, and over the jumps at ReLUs' kinks.
        reach = 1e-3 * (1 + float(self.subject.flatten(weights).norm()))
        reach /= float(direction.norm()) or 1.0
        total = torch.zeros_like(direction)
        try:
            for sign in (1, -1):
                shifts = self.subject.unflatten(sign * reach * direction)
                _assign(parameters, [w + shift for w, shift in zip(weights, shifts, strict=True)])
                for batch, counted in self.seeded(chunks, key):
                    total += sign * counted * self.subject.gradient(self.subject.loss(batch))
        finally:
            _assign(parameters, weights)
        return total / (2 * reach)


def _has_dead_end(gradients: Iterable[Tensor]) -> bool:
    """Whether `once_differentiable` cut the graph, which `autograd.grad` passes over in silence."""
    waiting, seen = [gradient.grad_fn for gradient in gradients], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if node.name() == "torch::autograd::Error":
                return True
            seen.add(node)
            waiting.extend(child for child, _ in node.next_functions)
    return False


@torch.no_grad()
def _assign(parameters: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.copy_(value)
