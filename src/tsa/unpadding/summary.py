"""What unpadding saves. It is priced from counts and never timed, so that a run repeats."""

import math
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class UnpaddingSummary:
    """The passes since unpadding was turned on. `str` is empty if they had no padding.

    Attributes:
        padding: the fraction of positions that a mask hid, or else that got no gradient.
        padding_cut: the fraction of the linear layers' work on that padding that was skipped.
        skipped: the fraction of all the linear layers' work that was skipped.
        reason: why nothing, or no more, was skipped, and what would change that.
        level: "backward", "forward" for both passes, or None if nothing was skipped.
        time_saved: the estimated fraction of the two passes' time that was saved.
    """

    padding: float = 0.0
    padding_cut: float = 0.0
    skipped: float = 0.0
    reason: str | None = None
    level: str | None = None
    time_saved: float = 0.0

    def __str__(self) -> str:
        text = f"{self.padding:.0%} of the positions were padding."
        if self.level is None:
            return f"{text} It was not skipped: {self.reason}." if self.padding else ""
        where = "forward and backward passes" if self.level == "forward" else "backward pass"
        text += (
            f" Skipping it in the {where} saved about {self.time_saved:.0%} of the model's time."
        )
        return f"{text} The forward pass computed it: {self.reason}." if self.reason else text


class Prices(NamedTuple):
    """A device's seconds, for the forward and the backward pass together."""

    overhead: float  # what a level adds to a linear layer; on a GPU, with a wait for the device
    multiply_add: float
    output: float  # norms, activations and attention, for each output of a linear layer
    copy: float  # gathering or scattering one value

    def seconds(self, rows: float, multiply_adds: int, outputs: float) -> float:
        return rows * (multiply_adds * self.multiply_add + outputs * self.output)


# The CPU's are for one thread of an AMD EPYC. The GPU's follow published step times of BERT-base
# on an A100, and were not measured.
CPU = Prices(8e-5, 2.5e-11, 8e-9, 5e-10)
GPU = Prices(2e-4, 1.7e-14, 1e-11, 3e-12)
PRICES = {"cpu": CPU, "cuda": GPU, "mps": GPU, "xpu": GPU}


def too_small(tokens: float) -> str:
    """Return the reason for standing aside, where skipping would pay from so many tokens."""
    if tokens == math.inf:
        return "the layers are too small, or the padding too little, for skipping to pay"
    return f"the batches are too small. Skipping would pay from about {tokens:,.0f} tokens a batch"
