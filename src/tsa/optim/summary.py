"""What a run did, for the few lines at its end."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Summary:
    """Counts from a run. `str` gives them as a few lines.

    Attributes:
        steps: the steps of the user's own run.
        updates: the real steps of the optimizer; of the first one, if there are several.
        first_batch_size: the samples in the first update, over all processes.
        largest_batch_size: those in the largest.
        last_batch_size: those in the last.
        padding: the share of the positions in the user's batches that was padding, if any was.
        padding_cut: the share of that padding that was skipped.
        merged_steps: the steps that shared a forward pass with others.
        notes: what stood in the way of saving time, and what could be changed. The weightiest
            comes first.
        skipped: the share of the linear layers' work that unpadding skipped, net of its own.
    """

    steps: int = 0
    updates: int = 0
    first_batch_size: int = 0
    largest_batch_size: int = 0
    last_batch_size: int = 0
    padding: float = 0.0
    padding_cut: float = 0.0
    merged_steps: int = 0
    notes: tuple[str, ...] = ()
    skipped: float = 0.0

    def __str__(self) -> str:
        counts, notes = f"{self.steps:,} steps in {self.updates:,} updates.", list(self.notes)
        has_grown = self.largest_batch_size > self.first_batch_size
        if has_grown:
            counts += (
                f" The batch grew from {self.first_batch_size:,} samples to at most "
                f"{self.largest_batch_size:,}."
            )
        elif self.first_batch_size:
            counts += f" The batch did not grow past {self.first_batch_size:,} samples."
        lines = [counts]
        if gains := self._gains():
            lines.insert(0, "; ".join(gains) + ".")
        elif not has_grown:
            lines.insert(0, " ".join(["Nothing was gained.", *notes[:1]]))
            del notes[:1]
        if self.skipped > 0:
            lines.append(
                f"{self.padding:.0%} of the positions were padding, and {self.padding_cut:.0%} of "
                "that was skipped."
            )
        return "\n".join(f"tsa: {line}" for line in (*lines, *notes))

    def _gains(self) -> list[str]:
        saved = self.steps - self.updates
        gains = {
            f"The batch started small, for {-saved:,} more updates from the same samples": -saved,
            f"{self.skipped:.0%} of the linear layers' work was skipped as padding": self.skipped,
            f"{saved:,} of {self.steps:,} updates were saved": saved,
            f"{self.merged_steps:,} steps shared their forward passes": self.merged_steps,
        }
        return [gain for gain, amount in gains.items() if amount > 0]


def with_unpadding(summary: Summary, found: Any, switch: str) -> Summary:
    """Padding that was left is the first of the notes, as it is most often the larger loss.

    Args:
        found: an `UnpaddingSummary`, or None where unpadding is off.
        switch: what the user writes to turn it on.
    """
    if found is None:
        advice = f"Padding, if there is any, was not skipped. {switch} would skip it."
        return replace(summary, notes=(*summary.notes, advice))
    notes = list(summary.notes)
    if found.reason and found.padding:
        left = "Some of the" if found.skipped else "The"
        share = f"{found.padding:.0%} of the positions"
        notes.insert(0, f"{left} padding, {share}, was left: {found.reason}.")
    elif found.reason:
        notes.append(f"No padding was skipped: {found.reason}.")
    shares = {name: getattr(found, name) for name in ("padding", "padding_cut", "skipped")}
    return replace(summary, notes=tuple(notes), **shares)
