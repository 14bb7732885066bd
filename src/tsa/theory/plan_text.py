"""Format a plan as the text that tsa-plan prints."""

import math
from itertools import accumulate

from tsa.theory.bounds import GapBound
from tsa.theory.planning import Plan

FIRST_STAGES, LAST_STAGES = 15, 5


def format_plan(plan: Plan) -> str:
    """Return the stages, the totals, the bound, and the fixed batch that guarantees the same."""
    first, last = plan.step_sizes
    step_size = f"{first:.4g}" if first == last else f"{first:.4g} to {last:.4g}"
    heading = ", ".join(filter(None, (str(plan.constants), f"step size {step_size}")))
    facts = {"Steps": f"{plan.steps:,}", "Total samples": f"{plan.samples:,}"}
    if plan.bound is None:
        facts["Bound"] = f"none. {plan.why_no_bound}"
    elif isinstance(plan.bound_state, GapBound):
        facts["Bound"] = f"{plan.bound:.6g} on the expected gap (Proposition 1)"
    else:
        meaning = "the least expected squared norm of the gradient (Proposition 2)"
        facts["Bound"] = f"{plan.bound:.6g} on {meaning}"
    fewest = math.inf
    for name, fixed in (
        ("Fixed batch", plan.fixed_batch),
        ("Cheapest fixed", plan.cheapest_fixed_batch),
    ):
        if fixed and fixed.samples < fewest:
            fewest = fixed.samples
            facts[name] = (
                f"n = {fixed.batch_size:,} for {fixed.steps:,} steps, {fixed.samples:,} samples; "
                f"the plan takes {plan.samples / fixed.samples:.3g} times that"
            )
    blocks = [
        [f"{plan.schedule}: {heading}"],
        _stage_lines(plan),
        [f"{name + ':':<16}{text}" for name, text in facts.items()],
        _notes(plan),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _stage_lines(plan: Plan) -> list[str]:
    numbers = list(accumulate(stage.merged for stage in plan.stages))
    shown = list(range(len(numbers)))
    abridged = len(shown) > FIRST_STAGES + LAST_STAGES + 5
    if abridged:
        del shown[FIRST_STAGES:-LAST_STAGES]
    table = [["stage", "batch size", "first step", "steps", "samples so far", "bound"]]
    for index in shown:
        stage, last = plan.stages[index], numbers[index]
        name = f"{last:,}" if stage.merged == 1 else f"{last - stage.merged + 1:,} to {last:,}"
        counts = (stage.batch_size, stage.first_step, stage.steps, stage.samples)
        bound = "-" if stage.bound is None else f"{stage.bound:.4g}"
        table.append([name, *(f"{value:,}" for value in counts), bound])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join(map(str.rjust, line, widths)) for line in table]
    if abridged:
        hidden = numbers[-LAST_STAGES - 1] - numbers[FIRST_STAGES - 1]
        lines.insert(FIRST_STAGES + 1, f"  ... {hidden:,} more stages ...")
    return lines


def _notes(plan: Plan) -> list[str]:
    notes = []
    if plan.fixed_batch:
        notes.append(
            f"The fixed batch guarantees {plan.guarantee:.6g} too, at step size 1/L, with half of "
            "that left to noise."
        )
        if plan.set_size and plan.fixed_batch.batch_size > plan.set_size:
            notes.append(f"It is larger than the training set, of {plan.set_size:,} samples.")
    if plan.epsilon is not None and plan.guarantee != plan.epsilon:
        notes.append(f"The plan stops before its bound reaches epsilon = {plan.epsilon:g}.")
    if isinstance(plan.bound_state, GapBound) and plan.bound_state.value >= plan.constants["D"]:
        notes.append("The bound is no lower than D, the gap at the start: it promises no progress.")
    if not plan.exact:
        notes.append("Late steps were taken in blocks, so the figures are good to about 0.1%.")
    return notes
