"""Measures the constants that a schedule needs and the user did not give."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from tsa.errors import InputError
from tsa.resizing.layout import Layout
from tsa.resizing.probes.noise import NoiseMeter
from tsa.resizing.probes.probe import ModelProbe
from tsa.resizing.probes.single_sample_constants import (
    curvature_along_noise,
    curves_downward,
    single_sample_smoothness,
)
from tsa.schedules import Constants
from tsa.schedules.curvature import top_curvature

_CURVATURE_SAMPLES = 512
_CURVATURE_ITERATIONS = 40
_CURVATURE_TOLERANCE = 0.005
_VARIANCE_SAMPLES = 2048
_LOSS_SAMPLES = 2048
# Small, so that there are enough parts where the parts are not single samples.
_VARIANCE_CHUNK = 32


def complete_constants(
    given: Constants, needed: tuple[str, ...], probe: ModelProbe, estimate: str = "first_weights"
) -> Constants:
    """`given`, with each needed constant that it lacks stated by the problem or measured.

    Args:
        estimate: `single_samples` revises a measured L, and with it a measured w, if the model
            proves not to be convex.
    """
    missing = [name for name in dict.fromkeys(needed) if getattr(given, name) is None]
    module = probe.measured.module
    stated = _stated(getattr(probe.samples.loader, "dataset", None)) | _stated(module)
    if "ell" in missing and "ell" not in stated:
        raise InputError(
            f"tsa_convex needs the strong convexity constant, and the model "
            f"{type(module).__name__.lower()} states none.\n"
            "Use schedule=tsa_nonconvex (NonConvexTSA), or set constants.ell."
        )
    values = given.known()
    for name in missing:
        value = stated[name] if name in stated else _MEASURES[name](probe)
        values[name] = value = _agreed(value, probe)
        if not math.isfinite(value) or value < 0 or (value == 0 and name != "w"):
            raise InputError(
                f"{name} was measured as {value:g}, which is of no use. Check the data and the "
                f"model's loss, or set constants.{name}."
            )
    to_measure = set(missing) - set(stated)
    is_known_convex = hasattr(module, "smoothness") or "ell" in stated | values
    is_revised = estimate == "single_samples" and "L" in to_measure and not is_known_convex
    if is_revised and _agreed(curves_downward(probe), probe):
        values |= _for_single_samples(stated | values, "w" in to_measure, probe)
    return Constants(**values)


def _for_single_samples(
    known: dict[str, float], revises_w: bool, probe: ModelProbe
) -> dict[str, float]:
    w, D = (known[n] if n in known else _agreed(_MEASURES[n](probe), probe) for n in ("w", "D"))
    L = max(known["L"], single_sample_smoothness(w, D))
    if not revises_w:
        return {"L": L}
    # The bound's noise term is tr(HΣ), written L w. A larger L must not make it larger.
    along = _agreed(curvature_along_noise(probe, probe.hessian(_CURVATURE_SAMPLES)), probe)
    return {"L": L, "w": w * (along if 0 < along < known["L"] else known["L"]) / L}


def _agreed(value: float, probe: ModelProbe) -> float:
    """Processes that differed by a rounding would in the end choose different sizes."""
    return float(probe.measured.ranks.gather(value)[0])


def _stated(source: Any) -> dict[str, float]:
    return source.known_constants() if hasattr(source, "known_constants") else {}


def _lipschitz_constant(probe: ModelProbe) -> float:
    module = probe.measured.module
    if not hasattr(module, "smoothness"):
        product = probe.hessian(_CURVATURE_SAMPLES)
        start = probe.random_direction()
        return top_curvature(product, start, _CURVATURE_ITERATIONS, _CURVATURE_TOLERANCE)[0]

    def whole_set() -> Iterator[Any]:
        for batch, counted in probe.draw(None, Layout(micro_batch=1024)):
            probe.spent += counted
            yield batch

    with probe.measured.undisturbed(evaluating=True):
        return float(module.smoothness(whole_set))


def _gradient_variance(probe: ModelProbe) -> float:
    ranks = probe.measured.ranks
    layout = Layout(min(probe.layout.micro_batch, _VARIANCE_CHUNK), ranks.rank, ranks.count)
    with probe.measured.undisturbed():
        noise, count = NoiseMeter(probe.measured).measure(probe.draw(_VARIANCE_SAMPLES, layout))
    probe.spent += count
    if noise is None:
        raise InputError("There are too few samples to measure w. Set constants.w.")
    return noise.variance


def _first_loss(probe: ModelProbe) -> float:
    return probe.loss(_LOSS_SAMPLES)


_MEASURES: dict[str, Callable[[ModelProbe], float]] = {
    "L": _lipschitz_constant,
    "w": _gradient_variance,
    "D": _first_loss,
}
