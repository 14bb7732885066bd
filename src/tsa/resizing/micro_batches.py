"""Cut the micro-batches for an update of any size, in the mode without `keep_recipe`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from tsa.batches import cut_rows, has_rows, stated_batch_size
from tsa.limits import MAX_BATCH
from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.order import Cursor
from tsa.resizing.probes.footprint import free_memory, is_out_of_memory
from tsa.resizing.probes.loss_check import LossCheck, check_loss
from tsa.resizing.probes.probe import ModelProbe
from tsa.resizing.samples import Samples
from tsa.schedules import Schedule
from tsa.seeds import derive_seed, seed_globals

_CHECKED_SAMPLES = 64


class MicroBatch(NamedTuple):
    """`weight` is its fraction of the batch, times the number of ranks, by which DDP divides."""

    batch: Any
    counted: int
    weight: float
    number: int
    rounds: int


class MicroBatches:
    """Keep the cursor, and cut the batch there into this rank's micro-batches.

    Args:
        may_shrink: whether they get smaller when memory runs out.
    """

    def __init__(
        self, schedule: Schedule, probe: ModelProbe, samples: Samples, may_shrink: bool
    ) -> None:
        self.schedule = schedule
        self.samples = samples
        self.measured, self.probe = probe.measured, probe
        self.may_shrink = may_shrink
        self.cursor = Cursor()
        self.loader_size = stated_batch_size([samples.loader]) or 1
        self.is_checked = False
        self._largest_tried = self.loader_size
        self._is_compiled = self.measured.is_compiled()

    @property
    def layout(self) -> Layout:
        return self.probe.layout

    def start_epoch(self) -> None:
        schedule, before = self.schedule, self.samples.size
        self.samples.start_epoch()
        if (size := self.samples.size) is not None and size != before:
            schedule.largest_batch = min(schedule.max_batch or MAX_BATCH, size)
            if self.cursor.offset >= size:
                self.cursor = self.cursor._replace(offset=0)

    def next_size(self) -> int:
        schedule, layout, set_size = self.schedule, self.layout, self.samples.size
        # A user's schedule may have set its size without `resize`.
        schedule.resize(min(schedule.batch_size, set_size or MAX_BATCH))
        size = schedule.batch_size
        if not schedule.has_rough_sizes or not (layout.whole or self._is_compiled):
            return size
        if size == set_size and not (self.samples.loader.drop_last or self._is_compiled):
            return size
        unit = layout.micro_batch * layout.processes
        if size < unit and self._is_compiled:
            return 1 << (size.bit_length() - 1)
        return size - size % unit or size

    def steps_left(self, size: int) -> float:
        """Return the number of updates of that size until the end of the pass over the samples."""
        if self.samples.size is None:
            return math.inf
        return max(1, -(-(self.samples.size - self.cursor.offset) // size))

    def check_single_sample(self) -> None:
        """Fail early if BatchNorm cannot take one sample, which depends on the sample's shape."""
        size, layout = self.schedule.batch_size, self.layout
        if size // (layout.rounds(size) * layout.processes) <= 1 and self.measured.has_batch_norm():
            self._try_pass(1)

    def prepare(self, size: int) -> None:
        """Before a batch is first split, warn of what that changes. Every rank must call it."""
        layout = self.layout
        self.samples.go_to(self.cursor)
        if self.may_shrink and layout.processes > 1:
            self._try_larger_size(size)
        if not self.is_checked and (layout.rounds(size) > 1 or layout.processes > 1):
            self.is_checked = True
            # The check takes the room of the last update's gradient.
            self.measured.module.zero_grad()
            self._warn_of_split()

    def of(self, size: int) -> Iterator[MicroBatch]:
        ranks, rounds = self.measured.ranks, self.layout.rounds(size)
        chunks = self.samples.chunks(self.cursor, size, self.layout)
        for number, (batch, counted) in enumerate(chunks, 1):
            # Seeding each one makes dropout repeat after a restart, with no state to save.
            seed = derive_seed(self.samples.seed, self.cursor.samples, ranks.rank, rounds - number)
            seed_globals(seed, ranks.device)
            yield MicroBatch(batch, counted, counted * ranks.count / size, number, rounds)

    def move_on(self, size: int) -> None:
        self.cursor = self.samples.after(self.cursor, size)

    def shrinks_after(self, error: BaseException, failed: int) -> bool:
        """Return True if memory ran out, and the micro-batches are now smaller than `failed`."""
        smallest = self.loader_size if self.layout.whole else 1
        if not (self.may_shrink and is_out_of_memory(error) and failed > smallest):
            return False
        self.shrink_to(max(smallest, min(self.layout.micro_batch, failed) // 2))
        warnings.warn(
            f"A forward pass of {failed} samples ran out of memory. Micro-batches now have at most "
            f"{self.layout.micro_batch}, and nothing is lost.",
            stacklevel=2,
        )
        return True

    def shrink_to(self, micro_batch: int) -> None:
        self.probe.layout = replace(self.layout, micro_batch=micro_batch, whole=False)

    def _try_pass(self, count: int) -> None:
        with self.measured.dry_run():
            chunk = next(self.samples.glimpse(count, "trial", Layout(count)))
            loss = self.measured.loss(self.measured.to_device(chunk.batch))
            if count > 1:
                self.measured.gradients(loss)

    def _try_larger_size(self, size: int) -> None:
        """Try a new micro-batch size on all ranks, since one cannot repeat an update alone."""
        # The first rank has the longest piece.
        while (
            longest := max(piece.counted for piece in replace(self.layout, rank=0).pieces(size))
        ) > self._largest_tried:
            count = longest if self.layout.whole else min(2 * longest, self.layout.micro_batch)
            fits = True
            try:
                self._try_pass(count)
            except Exception as error:
                fits = not is_out_of_memory(error)
            if self.measured.ranks.least(int(fits)) or not self.shrinks_after(MemoryError(), count):
                self._largest_tried = count
            free_memory()

    def _warn_of_split(self) -> None:
        micro_batch = self.layout.micro_batch
        if self.measured.has_batch_norm():
            warnings.warn(
                f"BatchNorm sees each micro-batch (about {micro_batch} samples on one process) and "
                "not the whole batch, so the steps depend on micro_batch and on the processes.",
                stacklevel=2,
            )
        count = 2 * micro_batch if self.layout.whole else max(2, min(micro_batch, _CHECKED_SAMPLES))
        kind, state, name = self._check_loss(count)
        if state:
            warnings.warn(
                f"training_step changes {state}, and runs once for each micro-batch. "
                "Make the change in on_train_batch_end, which runs once an update.",
                stacklevel=2,
            )
        if kind:
            warnings.warn(
                f"The loss {name} is {kind}, "
                "so micro-batches do not give the whole batch's gradient: an update follows the "
                "mean of their losses. keep_recipe=True keeps each loader batch's meaning.",
                stacklevel=2,
            )

    def _check_loss(self, count: int) -> LossCheck:
        def draw(micro_batch: int) -> list[Chunk]:
            with self.measured.dry_run():
                return list(self.samples.glimpse(count, "trial", Layout(micro_batch)))

        # Rows come first, as a collate function that draws random numbers would not repeat.
        for by_rows in (True, False):
            # A module that cannot run outside the loop, or at this size, still trains.
            with suppress(Exception):
                whole, size = draw(count)[0]
                half = -(-size // 2)
                if size > 1 and not by_rows:
                    return check_loss(self.measured, whole, draw(half))
                if size > 1 and has_rows(whole, size):
                    pieces = Layout(half).pieces(size)
                    chunks = [Chunk(cut_rows(whole, p.start, p.stop), p.counted) for p in pieces]
                    return check_loss(self.measured, whole, chunks)
        return LossCheck()
