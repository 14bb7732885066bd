"""What a run did, for the few lines at its end."""

import inspect
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from tsa.schedules import RecipeTSA, Savings, Schedule

if TYPE_CHECKING:
    from tsa.optim.feedback import Feedback
    from tsa.optim.plan import Planner

SHORTER_RUN = 2 / 3
"""The length that the summary suggests, after a run that a small start has changed."""


@dataclass(frozen=True)
class Summary:
    """Counts from a run. `str` gives them as a few lines.

    Attributes:
        steps: the steps of the user's own run.
        updates: the real steps of the optimizer; of the first one, if there are several.
        first_batch_size: the samples in the first update, over all processes.
        largest_batch_size: those in the largest.
        last_batch_size: those in the last.
        padding: the fraction of the positions in the user's batches that was padding.
        padding_cut: the fraction of that padding that was skipped.
        merged_steps: the steps that shared a forward pass with others.
        notes: what unpadding did, why the batch did not start small or grow, and what to change.
        skipped: the fraction of the linear layers' work that unpadding skipped.
        min_batch_size: the samples in the smallest update.
        user_batch_size: those in one of the user's steps.
        noise_scale: the last measured gradient noise scale, in samples, or None.
        time: the estimated time over that of the user's run, without unpadding, or None.
        suggested_steps: the length of a run that may reach the user's loss sooner, or None.
        length_setting: the name under which the trainer takes that length.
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
    min_batch_size: int = 0
    user_batch_size: int = 0
    noise_scale: float | None = None
    time: float | None = None
    suggested_steps: int | None = None
    length_setting: str = "max_steps"

    def __str__(self) -> str:
        lines = [f"{self.steps:,} steps in {self.updates:,} updates. {self._sizes()}".strip()]
        if self.merged_steps:
            lines.append(f"{self.merged_steps:,} steps shared their forward passes.")
        if self.time is not None:
            change = f"{abs(self.time - 1):.0%} {'more' if self.time > 1 else 'less'} time than"
            change = "the same time as" if abs(self.time - 1) < 0.005 else change
            scope = ", before the saving on padding" if self.skipped else ""
            lines.append(f"By estimate, that took about {change} your own run{scope}.")
        lines += self.notes
        if self.suggested_steps:
            lines.append(
                "As an estimate, a shorter run may reach the loss of your own. Try "
                f"{self.length_setting}={self.suggested_steps}, with the learning-rate schedule "
                "shortened to match, and compare."
            )
        return "\n".join(f"tsa: {line}" for line in lines)

    def with_notes(self, *notes: str) -> "Summary":
        return replace(self, notes=(*self.notes, *notes))

    def _sizes(self) -> str:
        smallest, largest = self.min_batch_size or self.first_batch_size, self.largest_batch_size
        if not largest:
            return ""
        used = f"{smallest:,} to {largest:,}" if smallest < largest else f"{largest:,}"
        if not self.user_batch_size:
            return f"The updates had {used} samples."
        return f"Your batch has {self.user_batch_size:,} samples, and the updates had {used}."


def counts_of(feedback: "Feedback") -> Summary:
    """Return the summary of a run whose steps are its updates."""
    sizes = feedback.sizes
    return Summary(
        steps=feedback.steps,
        updates=feedback.steps,
        first_batch_size=sizes.get("first", 0),
        min_batch_size=sizes.get("smallest", 0),
        largest_batch_size=sizes.get("largest", 0),
        last_batch_size=sizes.get("last", 0),
    )


def summarize(
    feedback: "Feedback", plan: "Planner", schedule: Schedule, steps: int, savings: Savings | None
) -> Summary:
    """Return the summary of a run that keeps the user's recipe."""
    summary, recipe = replace(counts_of(feedback), steps=steps), plan.recipe
    steps_by_k = {k: k * count for k, count in feedback.counts.items()}
    if not (total := sum(steps_by_k.values())) or recipe is None:
        return summary
    summary = replace(summary, user_batch_size=recipe.batch_size)
    if savings:
        time = sum(savings.time(k) * count for k, count in steps_by_k.items()) / total
        summary = replace(summary, time=time)
    small = sum(count for k, count in steps_by_k.items() if k < 1) / total
    has_grown = sum(count for k, count in steps_by_k.items() if k > 1) / total > 0.1
    notes = []
    is_default = isinstance(schedule, RecipeTSA)
    has_haste = not isinstance(schedule, RecipeTSA) or schedule.haste > 0
    if plan.obstacle and has_haste:
        notes.append(f"The batch did not start small, because {plan.obstacle.reason}.")
        if not plan.obstacle.is_final:
            notes[0] += " To allow it all the same, pass the schedule RecipeTSA(min_batch=1)."
    elif recipe.micro_batches == 1 and is_default and has_haste:
        notes.append("The batch did not start small, because a step has only one micro-batch.")
        notes[0] += " If your loop accumulates, give accumulate instead." * bool(
            plan.calls_per_step
        )
    if plan.why_fixed:
        notes.append(f"The batch could not grow: {plan.why_fixed}.")
    elif isinstance(schedule, RecipeTSA):
        notes += schedule.reasons(small, has_grown)
    elif not (has_grown or small):
        notes.append(f"{type(schedule).__name__} asked for no other batch size, or had no room.")
    if isinstance(schedule, RecipeTSA):
        has_gained = small >= 0.25 or (small > 0 and schedule.holds_rate and schedule.decay > 1)
        shorter = round(SHORTER_RUN * (plan.earlier_steps + steps)) if has_gained else None
        summary = replace(summary, noise_scale=schedule.measured_scale, suggested_steps=shorter)
    return summary.with_notes(*notes)


def settings_of(schedule: Schedule) -> dict[str, Any]:
    """Return the schedule's name and arguments, for a logger's config."""
    values = {
        name: getattr(schedule, name, ...) for name in inspect.signature(type(schedule)).parameters
    }
    plain = {name: x for name, x in values.items() if isinstance(x, int | float | str | None)}
    return {"schedule": type(schedule).__name__, **plain}


def with_unpadding(summary: Summary, found: Any) -> Summary:
    """Add an `UnpaddingSummary`, or None where unpadding is off."""
    if found is None:
        return summary
    fractions = {name: getattr(found, name) for name in ("padding", "padding_cut", "skipped")}
    return replace(summary, notes=(*filter(None, [str(found)]), *summary.notes), **fractions)
