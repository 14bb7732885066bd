"""When a run is saved before its end: at intervals, and on a signal."""

import math
import time

from tsa.batching.ranks import Ranks
from tsa.config.schema import Checkpoint
from tsa.training.stop_request import STOP_SIGNALS, StopRequest


class SaveTimes:
    def __init__(self, every: Checkpoint, ranks: Ranks) -> None:
        self._every, self._ranks = every, ranks
        self.note_save()

    def note_save(self) -> None:
        self._saved_at = time.perf_counter()

    def agree(self, clock: int, steps_taken: int) -> tuple[bool, bool]:
        """Whether any process has had a signal, and whether any finds a checkpoint due."""
        every = self._every
        is_due = time.perf_counter() - self._saved_at >= (every.seconds or math.inf) or bool(
            every.steps and clock % every.steps < steps_taken
        )
        number = StopRequest.number
        if self._ranks.count == 1:
            return bool(number), is_due
        *counts, due = self._ranks.sum_numbers(*(number == n for n in STOP_SIGNALS), is_due)
        for stop_signal, count in zip(STOP_SIGNALS, counts, strict=True):
            if count:
                StopRequest.number = number or stop_signal
        return any(counts), bool(due)
