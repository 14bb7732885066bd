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
    """The implementation of `tsa.schedules.Probe`. Ranks share the work and get the same result.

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

    def record_batch(self, batch: Any, samples: int) -> None:
        """Keep a micro-batch of the update in progress, for `batch_noise`."""
        self._batches.append(Chunk(batch, samples))

    def forget_batches(self) -> None:
        self._batches = []

    def batch_noise(self) -> GradientNoise | None:
        """Return the noise in the recorded batches. `grad` must hold their gradient."""
        with self.measured.dry_run():
            return self._meter.measure(self._batches, [p.grad for p in self.measured.parameters])[0]

    def draw(self, count: int | None, layout: Layout | None = None) -> Iterator[Chunk]:
        """Return new samples, on the device. Read them inside `measured.dry_run`."""
        self.draws += 1
        key = f"probe {self.draws}"
        draw = self.samples.glimpse if self.is_starting else self.samples.draw
        chunks = draw(count, key, layout or self.layout)
        return (
            Chunk(self.measured.to_device(c.batch), c.counted) for c in self.seeded(chunks, key)
        )

    def seeded(self, chunks: Iterable[Chunk], key: str) -> Iterator[Chunk]:
        """Seed the generators for each chunk, so that dropout repeats for the same key."""
        ranks = self.measured.ranks
        for number, chunk in enumerate(chunks):
            seed_globals(derive_seed(self.samples.seed, key, ranks.rank, number), ranks.device)
            yield chunk

    def loss(self, samples: int | None = None) -> float:
        total, count = 0.0, 0.0
        with self.measured.dry_run(), torch.no_grad():
            for batch, counted in self.draw(samples):
                total += counted * float(self.measured.loss(batch))
                count += counted
        total, count = self.measured.ranks.sum_numbers(total, count)
        self.spent += int(count)
        return total / count

    def gradient(self, samples: int) -> Tensor:
        """Return the flat gradient of so many new samples."""
        with self.measured.dry_run():
            chunks = list(self.draw(samples))
            total = self._gradient_sum(chunks, f"gradient {self.draws}")
        (count,) = self.measured.ranks.sum_numbers(sum(chunk.counted for chunk in chunks))
        self.spent += int(count)
        return self.measured.ranks.sum(total) / count

    def hessian(self, samples: int) -> Callable[[Tensor], Tensor]:
        with self.measured.dry_run():
            chunks = list(self.draw(samples))
        key = f"hessian {self.draws}"
        (count,) = self.measured.ranks.sum_numbers(sum(chunk.counted for chunk in chunks))

        def product(direction: Tensor) -> Tensor:
            self.spent += 2 * int(count)
            with self.measured.dry_run():
                try:
                    total = torch.zeros_like(direction)
                    for chunk in self.seeded(chunks, key):
                        self._add_product(total, chunk, direction)
                except (RuntimeError, NotImplementedError):
                    # Fused attention, cuDNN's RNNs and many custom functions have none.
                    total = self._gradient_difference(chunks, key, direction)
            return self.measured.ranks.sum(total).div_(count)

        return product

    def random_direction(self) -> Tensor:
        self.draws += 1
        generator = seeded_generator(self.samples.seed, "direction", self.draws)
        direction = self.measured.flatten(
            [
                torch.randn(p.shape, generator=generator).to(p) if p.requires_grad else None
                for p in self.measured.parameters
            ]
        )
        return direction / direction.norm()

    def _add_product(self, total: Tensor, chunk: Chunk, direction: Tensor) -> None:
        measured = self.measured
        first = measured.gradients(measured.loss(chunk.batch), create_graph=True)
        pairs = {
            gradient.to_dense(): piece.to(gradient.dtype)
            for gradient, piece in zip(first, measured.unflatten(direction), strict=True)
            if gradient is not None and gradient.requires_grad
        }
        if not pairs or _has_dead_end(pairs):
            raise NotImplementedError("a function in the model is once differentiable")
        second = measured.gradients(list(pairs), list(pairs.values()))
        del first, pairs
        for piece, product in zip(measured.unflatten(total), second, strict=True):
            if product is not None:
                piece += product.to_dense().to(piece.dtype) * chunk.counted

    def _gradient_difference(self, chunks: list[Chunk], key: str, direction: Tensor) -> Tensor:
        weights = [p.detach() for p in self.measured.parameters]
        saved = [tensor.clone() for tensor in weights]
        # Long enough to rise above rounding, and above the jumps at the kinks of ReLUs.
        step = 1e-3 * (1 + float(self.measured.flatten(saved).norm()))
        step /= float(direction.norm()) or 1.0
        total = torch.zeros_like(direction)
        for sign in (1, -1):
            try:
                torch._foreach_add_(weights, self.measured.unflatten(sign * step * direction))
                total += sign * self._gradient_sum(chunks, key)
            finally:
                torch._foreach_copy_(weights, saved)
        return total / (2 * step)

    def _gradient_sum(self, chunks: list[Chunk], key: str) -> Any:
        measured = self.measured
        return sum(
            counted * measured.flatten(measured.gradients(measured.loss(batch)))
            for batch, counted in self.seeded(chunks, key)
        )


def _has_dead_end(gradients: Iterable[Tensor]) -> bool:
    """Return True if `once_differentiable` cut the graph, which `autograd.grad` would ignore."""
    waiting, seen = [gradient.grad_fn for gradient in gradients], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if node.name() == "torch::autograd::Error":
                return True
            seen.add(node)
            waiting.extend(child for child, _ in node.next_functions)
    return False
