"""The measurements that a schedule may ask for, and the count of what they cost."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.noise import NoiseMeter
from tsa.resizing.samples import Draws
from tsa.schedules import GradientNoise
from tsa.seeds import derive_seed, seed_globals, seeded_generator


class ModelProbe:
    """Implements `tsa.schedules.Probe`. The processes share the work and get the same answer.

    Attributes:
        spent: the per-sample gradients and losses so far; a Hessian product counts twice.
        draws: how many sets of samples were drawn, which picks the next one.
        parameters: those that a schedule's vectors span. None is the measured model's.
        is_starting: true before the first step, when a stream may not be read a second time.
    """

    def __init__(
        self,
        measured: MeasuredModel,
        samples: Draws,
        layout: Layout,
        parameters: Sequence[Tensor] | None = None,
    ) -> None:
        self.measured = measured
        self.samples = samples
        self.layout = layout
        self.spent = 0
        self.draws = 0
        self.is_starting = False
        self.parameters: Sequence[Tensor] = parameters or measured.parameters
        self._meter = NoiseMeter(measured)
        self._batches: list[Chunk] = []

    @contextmanager
    def starting(self) -> Iterator[None]:
        self.is_starting = True
        yield
        self.is_starting = False

    def state_dict(self) -> dict[str, int]:
        return {"probe_samples": self.spent, "probe_draws": self.draws}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.spent, self.draws = state["probe_samples"], state["probe_draws"]

    def note_batch(self, batch: Any, samples: int) -> None:
        """One of the update under way, for `batch_noise`."""
        self._batches.append(Chunk(batch, samples))

    def forget_batches(self) -> None:
        self._batches = []

    def batch_noise(self) -> GradientNoise | None:
        """While `grad` is the gradient of those batches."""
        with self.measured.undisturbed():
            return self._meter.measure(self._batches, [p.grad for p in self.measured.parameters])[0]

    def draw(self, count: int | None, layout: Layout | None = None) -> Iterator[Chunk]:
        """New samples, on the device. Read them inside `measured.undisturbed`."""
        self.draws += 1
        key = f"probe {self.draws}"
        draw = self.samples.glimpse if self.is_starting else self.samples.draw
        chunks = draw(count, key, layout or self.layout)
        return (
            Chunk(self.measured.to_device(c.batch), c.counted) for c in self.seeded(chunks, key)
        )

    def seeded(self, chunks: Iterable[Chunk], key: str) -> Iterator[Chunk]:
        """`chunks`, each with the generators seeded, so that dropout repeats for the same key."""
        ranks = self.measured.ranks
        for number, chunk in enumerate(chunks):
            seed_globals(derive_seed(self.samples.seed, key, ranks.rank, number), ranks.device)
            yield chunk

    def loss(self, samples: int | None = None) -> float:
        total, count = 0.0, 0.0
        with self.measured.undisturbed(), torch.no_grad():
            for batch, counted in self.draw(samples):
                total += counted * float(self.measured.loss(batch))
                count += counted
        total, count = self.measured.ranks.sum_numbers(total, count)
        self.spent += int(count)
        return total / count

    def hessian(self, samples: int) -> Callable[[Tensor], Tensor]:
        with self.measured.undisturbed():
            chunks = list(self.draw(samples))
        key = f"hessian {self.draws}"
        (count,) = self.measured.ranks.sum_numbers(sum(chunk.counted for chunk in chunks))

        def product(direction: Tensor) -> Tensor:
            self.spent += 2 * int(count)
            with self.measured.undisturbed():
                try:
                    total = self._second_derivative(self.seeded(chunks, key), direction)
                except (RuntimeError, NotImplementedError):
                    # Fused attention, cuDNN's RNNs and many custom functions have none.
                    total = self._gradient_difference(chunks, key, direction)
            return self.measured.ranks.sum(total).div_(count)

        return product

    def random_direction(self) -> Tensor:
        self.draws += 1
        generator = seeded_generator(self.samples.seed, "direction", self.draws)
        parts = [
            torch.randn(p.shape, generator=generator).to(p) if p.requires_grad else None
            for p in self.measured.parameters
        ]
        direction = self.measured.flatten(parts)
        return direction / direction.norm()

    def _second_derivative(self, chunks: Iterable[Chunk], direction: Tensor) -> Tensor:
        total = torch.zeros_like(direction)
        for batch, counted in chunks:
            self._add_product(total, batch, counted, direction)
        return total

    def _add_product(self, total: Tensor, batch: Any, counted: int, direction: Tensor) -> None:
        measured = self.measured
        first = measured.gradients(measured.loss(batch), create_graph=True)
        pairs = [
            (gradient.to_dense(), part.to(gradient.dtype))
            for gradient, part in zip(first, measured.unflatten(direction), strict=True)
            if gradient is not None and gradient.requires_grad
        ]
        if not pairs or _has_dead_end(gradient for gradient, _ in pairs):
            raise NotImplementedError("a function in the model is once differentiable")
        second = measured.gradients(
            [gradient for gradient, _ in pairs], [part for _, part in pairs]
        )
        del first, pairs
        for part, product in zip(measured.unflatten(total), second, strict=True):
            if product is not None:
                part += product.to_dense().to(part.dtype) * counted

    def _gradient_difference(self, chunks: list[Chunk], key: str, direction: Tensor) -> Tensor:
        parameters = self.measured.parameters
        weights = [p.detach().clone() for p in parameters]
        # Long enough to rise over rounding, and over the jumps at ReLUs' kinks.
        reach = 1e-3 * (1 + float(self.measured.flatten(weights).norm()))
        reach /= float(direction.norm()) or 1.0
        total = torch.zeros_like(direction)
        try:
            for sign in (1, -1):
                shifts = self.measured.unflatten(sign * reach * direction)
                _assign(parameters, [w + shift for w, shift in zip(weights, shifts, strict=True)])
                for batch, counted in self.seeded(chunks, key):
                    total += sign * counted * self.measured.gradient(self.measured.loss(batch))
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
