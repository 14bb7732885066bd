"""What unpadding has saved, or why it has not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class UnpaddingSummary:
    """`str` gives it as a sentence.

    Attributes:
        padding: the share of the batches' positions that was padding.
        padding_cut: the share of that padding that was skipped.
        skipped: the share of the linear layers' work that was skipped, net of our own. It is
            estimated from counts, and leaves out attention and the optimizer.
        reason: why nothing, or not everything, was skipped.
    """

    padding: float = 0.0
    padding_cut: float = 0.0
    skipped: float = 0.0
    reason: str | None = None
    level: str | None = None
    time_saved: float = 0.0

    def __str__(self) -> str:
        if not self.padding:
            return ""
        if not self.skipped:
            return f"No padding was skipped: {self.reason}."
        text = (
            f"Unpadding skipped {self.skipped:.0%} of the linear layers' work, net of its own; "
            f"{self.padding:.0%} of the positions were padding."
        )
        return f"{text} Some was left: {self.reason}." if self.reason else text


@dataclass
class Tally:
    """Positions, and the estimated seconds of the user's linear layers."""

    positions: int = 0
    padded: int = 0
    cut: int = 0
    seconds: float = 0.0
    saved_seconds: float = 0.0

    def add(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    def summary(self, reason: str | None) -> UnpaddingSummary:
        padding, cut = self.padded / (self.positions or 1), self.cut / (self.padded or 1)
        return UnpaddingSummary(padding, cut, self.saved_seconds / (self.seconds or 1), reason)
