"""A trainer's hold on the unpadding of its models."""

from collections.abc import Sequence

from torch import nn

from tsa.unpadding.handle import Unpadding, unpad
from tsa.unpadding.summary import UnpaddingSummary


class HeldUnpadding:
    """A trainer's hold. It removes only what it turned on, but reports the user's `unpad` too."""

    def __init__(self) -> None:
        self._handles: list[Unpadding] = []
        self._made: list[Unpadding] = []

    def hold(self, models: Sequence[nn.Module], turns_on: bool) -> None:
        self.release()
        if turns_on:
            self._made = [unpad(model) for model in models if Unpadding.of(model) is None]
        self._handles = [handle for model in models if (handle := Unpadding.of(model))]

    def release(self) -> None:
        while self._made:
            self._made.pop().remove()

    @property
    def summary(self) -> UnpaddingSummary | None:
        """That of the model that gained most, or None if unpadding is off."""
        summaries = (handle.summary for handle in self._handles)
        return max(summaries, key=lambda each: (each.skipped, each.padding), default=None)
