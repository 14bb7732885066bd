"""tsa_auto's constants, each with the value at which it does nothing. contest.py tries them."""

import math
from statistics import geometric_mean
from typing import Any

from simulator import Outcome

from tsa.schedules import AutoTSA, auto, cool_down, self_tuning


def _steering(**change: float) -> tuple[Any, str, Any]:
    return auto, "PLAIN_SGD", auto.PLAIN_SGD._replace(**change)


# The row's name, and the module, the constant and the value at which it does nothing.
WITHOUT_BUDGET = {
    "p at balance, 0.7 → 0": _steering(balanced=0),
    "p's slope, 1.2 → 0": _steering(slope=0),
    "p's least, 0 → none": _steering(least=-math.inf),
    "p's most, 2 → none": _steering(most=math.inf),
    "the wait, 50 steps → 0": _steering(wait=0),
    "the window's power, 1.5 → 0": (auto, "WINDOW", 0),
    "smoothing, 0.45 → 0": (auto, "SMOOTHING", 0),
    "Q2's factor, 0.38 → 1/2": (auto, "FLOOR_SHARE", 0.5),
    "the first size given L, 4 → 16": (auto, "N0_GIVEN_L", 16),
    "the ladder, 10% → one sample": (auto, "GROWTH", 1 + 1e-9),
    "free growth, 1/9 → 0": (auto, "FREE_GROWTH", 0),
    "α's rise on the whole set, 2 → any": (auto, "WHOLE_SET_RISE", math.inf),
    "the probe's products, 4 → 1": (self_tuning, "PROBE_PRODUCTS", 1),
    "the gain, 0.18 → 0": (self_tuning, "GAIN", 0),
    "the gain's fall, after 40 steps → never": (self_tuning, "SETTLING_STEPS", math.inf),
    "the overshoot, 0.33 → 0": (AutoTSA, "overshoot", 0),
    "the loss's limit, 1.5 → none": (self_tuning, "REACH", math.inf),
    "the means' memory, 5 steps → 1": (self_tuning, "MEMORY", 1),
    "the longest step, 2 → any": (self_tuning, "CLIP", math.inf),
    "the resolution, 10⁻¹¹ → 0": (self_tuning, "RESOLUTION", 0),
}
WITH_BUDGET = {
    "the cool-down, half the budget → none": (cool_down, "SHARE", 1e-12),
    "α's power in it, 1 → 0": (cool_down, "STEP_POWER", 0),
    "n's power in it, 1/2 → 0": (cool_down, "BATCH_POWER", 0),
    "p before it → as with no budget": (auto, "BEFORE_COOL_DOWN", auto.PLAIN_SGD),
    "the overshoot, 0.55 → 0.33": (auto, "OVERSHOOT_BEFORE_COOL_DOWN", AutoTSA.overshoot),
    "the first size, ⁴√budget / 2 → 4": (cool_down, "first_batch", lambda budget: 0),
}
CHANGES = WITHOUT_BUDGET, WITH_BUDGET


def cells(changed: list[Outcome], whole: list[Outcome]) -> list[str]:
    pairs = list(zip(changed, whole, strict=True))
    if diverged := sum(one.gap == math.inf for one in changed):
        return [f"{diverged} of {len(pairs)} diverge", ""]
    gap = geometric_mean(one.gap / other.gap for one, other in pairs)
    steps = geometric_mean(one.steps / other.steps for one, other in pairs)
    return [f"{gap:.2f}", f"{steps:.2f}"]
