"""Measure the constants that a schedule needs and the user did not give. See docs/method.md."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from tsa.errors import InputError
from tsa.resizing.layout import Layout
from tsa.resizing.probes.noise import NoiseMeter
from tsa.resizing.probes.probe import ModelProbe
from tsa.schedules import Constants
from tsa.schedules.vectors import top_curvature

_CURVATURE_SAMPLES = 512
_MEAN_SAMPLES = 2048
# Small, so that there are enough chunks where single samples have no gradient of their own.
_VARIANCE_CHUNK = 32
# The fewer the samples, the less their negative curvatures cancel. BatchNorm needs several.
_FEW_SAMPLES = 8
# As a fraction of the greatest curvature: more than the error of 16-bit floats.
_CLEARLY_NEGATIVE = 0.05
_NOISE_DIRECTIONS = 4


def complete_constants(
    given: Constants, needed: tuple[str, ...], probe: ModelProbe, estimate: str = "first_weights"
) -> Constants:
    """Return `given` with the needed constants added, as the problem states them or as measured.

    Args:
        estimate: `single_samples` revises a measured L and w if the model proves not convex.
    """
    missing = [name for name in dict.fromkeys(needed) if getattr(given, name) is None]
    module = probe.measured.module
    stated: dict[str, float] = {}
    for source in (getattr(probe.samples.loader, "dataset", None), module):
        stated.update(getattr(source, "known_constants", dict)())
    if "ell" in missing and "ell" not in stated:
        raise InputError(
            f"tsa_convex needs the strong convexity constant, and the model "
            f"{type(module).__name__.lower()} states none.\n"
            "Use schedule=tsa_nonconvex (NonConvexTSA), or set constants.ell."
        )

    def measure(function: Callable[[ModelProbe], float]) -> float:
        # Ranks that differed by a rounding error would eventually choose different sizes.
        return float(probe.measured.ranks.gather(function(probe))[0])

    values = given.known()
    for name in missing:
        values[name] = value = stated[name] if name in stated else measure(_MEASURES[name])
        if not math.isfinite(value) or value < 0 or (value == 0 and name != "w"):
            raise InputError(
                f"{name} was measured as {value:g}, which is of no use. Check the data and the "
                f"model's loss, or set constants.{name}."
            )
    known, measured = stated | values, set(missing) - set(stated)
    is_convex = hasattr(module, "smoothness") or "ell" in known
    is_revised = estimate == "single_samples" and "L" in measured and not is_convex
    if is_revised and measure(_has_negative_curvature):
        w, D = (known[name] if name in known else measure(_MEASURES[name]) for name in "wD")
        # An L-smooth f ≥ 0 has ‖∇f‖² ≤ 2 L f, so no smaller L can hold for single samples.
        values["L"] = max(known["L"], w / (2 * D) if D > 0 else 0.0)
        if "w" in measured:
            # The bound's noise term is tr(HΣ), written L w. A larger L must not increase it.
            along = measure(_curvature_along_noise)
            values["w"] = w * (along if 0 < along < known["L"] else known["L"]) / values["L"]
    return Constants(**values)


def _lipschitz_constant(probe: ModelProbe) -> float:
    module = probe.measured.module
    if not hasattr(module, "smoothness"):
        product = probe.hessian(_CURVATURE_SAMPLES)
        return top_curvature(product, probe.random_direction(), 40, tolerance=0.005)[0]

    def whole_set() -> Iterator[Any]:
        for batch, counted in probe.draw(None, Layout(micro_batch=1024)):
            probe.spent += counted
            yield batch

    with probe.measured.dry_run(evaluating=True):
        return float(module.smoothness(whole_set))


def _gradient_variance(probe: ModelProbe) -> float:
    ranks = probe.measured.ranks
    layout = Layout(min(probe.layout.micro_batch, _VARIANCE_CHUNK), ranks.rank, ranks.count)
    with probe.measured.dry_run():
        noise, count = NoiseMeter(probe.measured).measure(probe.draw(_MEAN_SAMPLES, layout))
    probe.spent += count
    if noise is None:
        raise InputError("There are too few samples to measure w. Set constants.w.")
    return noise.variance


def _has_negative_curvature(probe: ModelProbe) -> bool:
    product = probe.hessian(_FEW_SAMPLES)
    top, _ = top_curvature(product, probe.random_direction(), 30, tolerance=0.01)
    if not 0 < top < math.inf:
        return False
    # The top direction of (top − H) is the lowest of H.
    _, lowest = top_curvature(lambda v: top * v - product(v), probe.random_direction(), 30)
    return float(lowest @ product(lowest)) < -_CLEARLY_NEGATIVE * top


def _curvature_along_noise(probe: ModelProbe) -> float:
    """Return a λ with tr(HΣ) ≤ λ tr(Σ), from differences of gradients, or 0 if all are equal."""
    product, weighted, total = probe.hessian(_CURVATURE_SAMPLES), 0.0, 0.0
    for _ in range(_NOISE_DIRECTIONS):
        noise = probe.gradient(_FEW_SAMPLES) - probe.gradient(_FEW_SAMPLES)
        if (length := float(noise.norm())) > 0:
            weighted += length**2 * float(product(noise / length).norm())
            total += length**2
    return weighted / total if total else 0.0


_MEASURES: dict[str, Callable[[ModelProbe], float]] = {
    "L": _lipschitz_constant,
    "w": _gradient_variance,
    "D": lambda probe: probe.loss(_MEAN_SAMPLES),
}
