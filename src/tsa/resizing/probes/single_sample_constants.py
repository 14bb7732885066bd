"""L and w for a model that is not convex, whose curvature at the first weights bounds nothing.

docs/method.md derives both.
"""

import math
from collections.abc import Callable

from torch import Tensor

from tsa.resizing.probes.probe import ModelProbe
from tsa.schedules.curvature import top_curvature

# The fewer the samples, the less their negative curvatures cancel. BatchNorm needs several.
_FEW_SAMPLES = 8
_ITERATIONS = 30
# Of the greatest curvature: more than short floats or a difference of gradients can be off by.
_CLEARLY_NEGATIVE = 0.05
_NOISE_DIRECTIONS = 4


def curves_downward(probe: ModelProbe) -> bool:
    """Whether some direction has a negative curvature, which proves the loss not convex."""
    product = probe.hessian(_FEW_SAMPLES)
    top, _ = top_curvature(product, probe.random_direction(), _ITERATIONS, tolerance=0.01)
    if not 0 < top < math.inf:
        return False
    # The top direction of (top − H) is the lowest of H.
    _, lowest = top_curvature(lambda v: top * v - product(v), probe.random_direction(), _ITERATIONS)
    return float(lowest @ product(lowest)) < -_CLEARLY_NEGATIVE * top


def single_sample_smoothness(variance: float, first_loss: float) -> float:
    """The least L that single samples can have: an L-smooth f ≥ 0 has ‖∇f‖² ≤ 2 L f.

    >>> single_sample_smoothness(variance=24, first_loss=2)
    6.0
    """
    return variance / (2 * first_loss) if first_loss > 0 else 0.0


def curvature_along_noise(probe: ModelProbe, product: Callable[[Tensor], Tensor]) -> float:
    """A λ with tr(HΣ) ≤ λ tr(Σ), from differences of gradients. 0 if they are all alike."""
    weighted = total = 0.0
    for _ in range(_NOISE_DIRECTIONS):
        noise = _gradient(probe) - _gradient(probe)
        if (length := float(noise.norm())) > 0:
            weighted += length**2 * float(product(noise / length).norm())
            total += length**2
    return weighted / total if total else 0.0


def _gradient(probe: ModelProbe) -> Tensor:
    measured = probe.measured
    with measured.undisturbed():
        chunks = list(probe.draw(_FEW_SAMPLES))
        first, *others = (
            chunk.counted * measured.gradient(measured.loss(chunk.batch))
            for chunk in probe.seeded(chunks, f"gradient {probe.draws}")
        )
    (count,) = measured.ranks.sum_numbers(sum(chunk.counted for chunk in chunks))
    probe.spent += int(count)
    return measured.ranks.sum(sum(others, first)) / count
