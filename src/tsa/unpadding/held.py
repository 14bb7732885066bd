"""A trainer's hold on the unpadding of its models."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import nn

from tsa.unpadding.handle import Unpadding, unpad
from tsa.unpadding.summary import UnpaddingSummary


class HeldUnpadding:
    """Removes only what it turned on, but saves and reports the user's own `unpad` too."""

    def __init__(self) -> None:
        self._handles: list[Unpadding] = []
        self._made: list[Unpadding] = []
        self._saved: list[dict[str, Any]] = []

    def hold(self, models: Sequence[nn.Module], turns_on: bool) -> None:
        """After a `release`, it goes on from what was learned before."""
        self._saved = self.state_dict()
        self.release()
        self._handles = []
        for model in models:
            if (handle := Unpadding.of(model)) is None and turns_on:
                self._made.append(handle := unpad(model))
            if handle is not None and handle not in self._handles:
                self._handles.append(handle)
        self.load_state_dict(self._saved)

    def release(self) -> None:
        while self._made:
            self._made.pop().remove()

    def state_dict(self) -> list[dict[str, Any]]:
        """This process's own."""
        return [handle.state_dict() for handle in self._handles] or self._saved

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        """Before `hold`, the state waits for it."""
        self._saved = [] if self._handles else state
        for handle, saved in zip(self._handles, state, strict=False):
            handle.load_state_dict(saved)

    def forward_pass(self, batch: Any) -> AbstractContextManager[None]:
        return self._handles[0].forward_pass(batch) if self._handles else nullcontext()

    @property
    def summary(self) -> UnpaddingSummary | None:
        """None if it is off."""
        summaries = (handle.summary for handle in self._handles)
        return max(summaries, key=lambda each: (each.skipped, each.padding), default=None)
