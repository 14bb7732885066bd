"""Whether unpadding pays. It is priced from counts and never timed, so that a run repeats."""

from typing import NamedTuple


class Work(NamedTuple):
    """Some linear layers, and what they compute for one position."""

    layers: int = 0
    multiply_adds: float = 0.0
    outputs: int = 0


class _Prices(NamedTuple):
    """Seconds, for the forward and the backward pass together.

    Attributes:
        launch: of a linear layer, with the operations around it. overhead: what we add to that.
        output: those operations, for each output of the layer. copy: our gathering and scattering.
    """

    launch: float
    overhead: float
    multiply_add: float
    output: float
    copy: float


# The CPU's are those of one thread of an AMD EPYC. The GPU's follow published step times of
# BERT-base on an A100, and were not measured.
_CPU = _Prices(2e-4, 4e-4, 8e-11, 5e-9, 7e-10)
_GPU = _Prices(2.3e-4, 4e-4, 5e-14, 1e-11, 3e-12)


def seconds(work: Work, rows: int, device: str, real_rows: int | None = None) -> float:
    """Of those layers on so many rows; unpadded, if `real_rows` are given."""
    prices = _CPU if device == "cpu" else _GPU
    launches = prices.launch * work.layers
    per_row = prices.multiply_add * work.multiply_adds + prices.output * work.outputs
    arithmetic = rows * per_row
    if real_rows is not None:
        launches += prices.overhead * work.layers
        arithmetic = real_rows * per_row + rows * prices.copy * work.outputs
    # A GPU computes while the next kernels are launched, so it gains nothing until it is full.
    return launches + arithmetic if device == "cpu" else max(launches, arithmetic)
