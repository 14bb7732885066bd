"""What a run did, for the few lines at its end."""

from dataclasses import dataclass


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
        padding_cut: the share of that padding that regrouping cut.
        merged_steps: the steps that shared a forward pass with others.
        notes: what stood in the way of saving time, and what could be changed.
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

    def __str__(self) -> str:
        lines = [f"{self.steps:,} steps in {self.updates:,} updates."]
        if self.largest_batch_size > self.first_batch_size:
            lines[0] += (
                f" The batch grew from {self.first_batch_size:,} samples to at most "
                f"{self.largest_batch_size:,}."
            )
        elif self.first_batch_size:
            lines[0] += f" The batch did not grow past {self.first_batch_size:,} samples."
        if self.padding_cut:
            lines.append(
                f"{self.padding:.0%} of the batches' positions were padding, and regrouping by "
                f"length cut {self.padding_cut:.0%} of that."
            )
        if self.merged_steps:
            lines.append(f"{self.merged_steps:,} steps were merged into larger forward passes.")
        return "\n".join(f"tsa: {line}" for line in (*lines, *self.notes))
