"""A trainer's hold on the unpadding of its models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from tsa.optim.summary import Summary
from tsa.unpadding import Unpadding, unpad


class HeldUnpadding:
    """Removes only what it turned on, but saves and reports the user's own `unpad` too.

    Args:
        switch: what the user writes to turn it on.
    """

    def __init__(self, switch: str) -> None:
        self.handles: list[Unpadding] = []
        self._switch = switch
        self._made: list[Unpadding] = []
        self._saved: list[dict[str, Any]] = []

    def hold(self, models: Sequence[nn.Module], turns_on: bool) -> None:
        self.release()
        self.handles = []
        for model in models:
            if (handle := Unpadding.of(model)) is None and turns_on:
                self._made.append(handle := unpad(model))
            if handle is not None and handle not in self.handles:
                self.handles.append(handle)
        self.load_state_dict(self._saved)

    def release(self) -> None:
        while self._made:
            self._made.pop().remove()

    def state_dict(self) -> list[dict[str, Any]]:
        """This process's own."""
        return [handle.state_dict() for handle in self.handles] or self._saved

    def load_state_dict(self, state: list[dict[str, Any]]) -> None:
        """Before `hold`, the state waits for it."""
        self._saved = [] if self.handles else state
        for handle, saved in zip(self.handles, state, strict=False):
            handle.load_state_dict(saved)

    def added_to(self, summary: Summary) -> Summary:
        """Padding that was left is the first of the notes, as it is most often the larger loss."""
        if not self.handles:
            advice = f"Padding, if there is any, was not skipped. {self._switch} would skip it."
            return replace(summary, notes=(*summary.notes, advice))
        found = max((h.summary for h in self.handles), key=lambda s: (s.skipped, s.padding))
        notes = list(summary.notes)
        if found.reason and found.padding:
            left = "Some of the" if found.skipped else "The"
            share = f"{found.padding:.0%} of the positions"
            notes.insert(0, f"{left} padding, {share}, was left: {found.reason}.")
        elif found.reason:
            notes.append(f"No padding was skipped: {found.reason}.")
        shares = {name: getattr(found, name) for name in ("padding", "padding_cut", "skipped")}
        return replace(summary, notes=tuple(notes), **shares)
