"""Runs all the micro-batches of a batch inside one Lightning step."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from tsa.batching.layout import Chunk, Layout
from tsa.batching.order import Cursor
from tsa.batching.ranks import Ranks
from tsa.batching.samples import Samples
from tsa.batching.seeds import derive_seed, seed_globals
from tsa.callbacks.trainer_access import TrainerAccess
from tsa.measure.subject import explain_single_sample, loss_in


class Accumulation:
    """Lightning gets the first chunk as its batch. The others run when it calls `backward`.

    They cannot run sooner, as Lightning clears the gradients between `training_step` and
    `backward`. Each loss is weighted by its chunk's share of the batch, times the number of
    processes, by which DDP divides.

    Attributes:
        kept: the chunks of this step, on the device, if `keeps_chunks`.
    """

    def __init__(
        self,
        access: TrainerAccess,
        samples: Samples,
        layout: Layout,
        ranks: Ranks,
        keeps_chunks: bool,
    ) -> None:
        self.access = access
        self.samples = samples
        self.layout = layout
        self.ranks = ranks
        self.keeps_chunks = keeps_chunks
        self.kept: list[Chunk] = []
        access.wrap_step(self._training_step, self._backward)

    def begin(self, cursor: Cursor, batch_size: int) -> Any:
        """Start on the batch at `cursor`, and return its first chunk."""
        self._cursor, self._batch_size = cursor, batch_size
        self._chunks: Iterator[Chunk] = self.samples.chunks(cursor, batch_size, self.layout)
        self._rounds_left = self.layout.rounds(batch_size)
        self._has_run = False
        self._loss_sum: Tensor | None = None
        self.kept = []
        return self._load()

    def batch_loss(self) -> float:
        """The mean loss over the whole batch; NaN if `training_step` skipped all of it."""
        if self._loss_sum is None:
            return math.nan
        return self.ranks.sum_numbers(float(self._loss_sum))[0] / self.ranks.count

    def _load(self) -> Any:
        batch, self._counted = next(self._chunks)
        self._rounds_left -= 1
        # Seeding each chunk makes dropout repeat after a restart, with no state to save.
        seed = derive_seed(
            self.samples.seed, self._cursor.samples, self.ranks.rank, self._rounds_left
        )
        seed_globals(seed, self.ranks.device)
        return batch

    def _training_step(self, original: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        if self._has_run:
            # An optimizer such as L-BFGS evaluates the same batch again.
            batch = self.access.to_device(self.begin(self._cursor, self._batch_size))
        self._has_run = True
        self._original_step, self._rest = original, rest
        output = self._forward(batch)
        while output is None and self._rounds_left:
            output = self._forward(self.access.to_device(self._load()))
        return output

    def _forward(self, batch: Any) -> Any:
        if self.keeps_chunks:
            self.kept.append(Chunk(batch, self._counted))
        try:
            with self.access.gradient_sync(wanted=not self._rounds_left):
                return self.access.run_chunk(self._original_step, batch, *self._rest)
        except ValueError as error:
            explain_single_sample(error)
            raise

    def _backward(self, original: Callable[..., Any], loss: Tensor, *args: Any) -> Any:
        self._add(original, loss, args)
        while self._rounds_left:
            further = loss_in(self._forward(self.access.to_device(self._load())))
            if further is not None:
                self._add(original, further, args)
        return self._loss_sum

    def _add(self, backward: Callable[..., Any], loss: Tensor, args: tuple[Any, ...]) -> None:
        weight = self._counted * self.ranks.count / self._batch_size
        if weight != 1:
            loss = loss * weight
        backward(loss, *args)
        loss = loss.detach()
        self._loss_sum = loss if self._loss_sum is None else self._loss_sum + loss.float()
