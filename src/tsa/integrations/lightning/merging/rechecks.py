"""Schedule repeated checks of the loss, which may change in the middle of a run."""

from typing import Any

import torch

_INTERVAL, _EPOCH_INTERVAL = 400, 100
# So many checks may come at any epoch's start, and so many for a changed graph.
_EARLY_CHECKS = 8


class Rechecks:
    """Make a check due at intervals, as epochs start, and when the autograd graph changes."""

    def __init__(self) -> None:
        self.due_at = self.checked_at = self.checks = self.misses = 0
        self.graph_sizes: list[int] = []
        self._mark = 0

    def is_due(self, step: int) -> bool:
        return step >= self.due_at

    def record_check(self, step: int, can_merge: bool) -> None:
        """Schedule the next check. One that failed is retried soon, and then ever less often."""
        self.checks += can_merge
        self.misses = 0 if can_merge else self.misses + 1
        self.checked_at = step
        self.due_at = step + (_INTERVAL if can_merge else 4 ** (self.misses - 1))

    def record_epoch(self, step: int) -> None:
        if not self.misses and (
            self.checks < _EARLY_CHECKS or step >= self.checked_at + _EPOCH_INTERVAL
        ):
            self.due_at = 0

    def before_forward(self) -> None:
        self._mark = torch.autograd._get_sequence_nr()

    def after_forward(self) -> bool:
        """Return True if the step's graph has a size that no earlier one had."""
        size, known = torch.autograd._get_sequence_nr() - self._mark, self.graph_sizes
        if size in known or len(known) > _EARLY_CHECKS:
            return False
        known.append(size)
        self.due_at = 0 if len(known) > 1 else self.due_at
        return len(known) > 1

    def state_dict(self) -> dict[str, Any]:
        numbers = [self.due_at, self.checked_at, self.checks, self.misses]
        return {"numbers": numbers, "graph_sizes": list(self.graph_sizes)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.due_at, self.checked_at, self.checks, self.misses = state["numbers"]
        self.graph_sizes = list(state["graph_sizes"])
