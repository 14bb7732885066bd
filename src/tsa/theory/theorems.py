"""What Gao, Koppel and Ribeiro (arXiv 2007.01219) claim for TSA, at the step size 1/L.

The rates carry the constants of their proofs. Those assume that Q1 ≥ Q2 at every step, which one
growth a step cannot always keep up. docs/theory.md shows where each claim holds.
"""

import math

from tsa.errors import InputError
from tsa.schedules.checks import choice, count, number
from tsa.schedules.constants import Constants
from tsa.theory.bounds import convex_fixed_batch, log_contraction, steps_to_shrink

VARIANTS = ("post", "prior")


def convex_rate(constants: Constants, variant: str, steps: int, growths: int) -> float:
    """Return Theorem 2's bound on the expected gap after k steps and t growths of the batch.

    With r = 1 − ell/L it is at most 2^(t+1) r^k D for `post`, and (t + 2) r^k D for `prior`.

    >>> round(convex_rate(Constants(L=2, ell=1, D=8), "post", steps=6, growths=2), 9)
    1.0
    """
    is_post = choice("variant", variant, VARIANTS) == "post"
    t = count("growths", growths, least=0)
    # In logarithms, as 2^t overflows and r^k underflows long before their product does.
    carried = (t + 1) * math.log(2) if is_post else math.log(t + 2)
    exponent = carried + number("steps", steps, least=1) * log_contraction(constants)
    return constants["D"] * math.exp(exponent) if exponent < 700 else math.inf


def multiplicative_rate(
    constants: Constants, variant: str, steps: int, m: float = 2, n0: int = 1
) -> float:
    """Return Theorem 2's bound for growth by the factor m, in terms of the steps k alone.

    With K0 the length of the first stage, the expected gap is at most
    w / (n0 ell) · m^(1 − (k − K0) / ⌈log_r(1/2m)⌉) for `post`, and
    ((k − K0) / ⌊log_r(1/m)⌋ + 3) r^k D for `prior`. In the first stage, k − K0 counts as 0.

    >>> multiplicative_rate(Constants(L=2, ell=1, w=1, D=4), "post", steps=9)
    0.25
    """
    is_post = choice("variant", variant, VARIANTS) == "post"
    m = number("m", m, above=1)
    later_steps = max(0, number("steps", steps, least=1) - _first_stage(constants, n0))
    if is_post:
        stages = later_steps / steps_to_shrink(constants, 1 / (2 * m))
        return constants["w"] / (n0 * constants["ell"]) * m ** (1 - stages)
    shortest_stage = math.floor(-math.log(m) / log_contraction(constants) + 1e-12)
    if shortest_stage == 0:
        raise InputError(
            f"One step shrinks Q1 by more than m = {m:g} shrinks Q2, so Theorem 2 gives no rate "
            "for the prior variant. Raise m."
        )
    shrinkage = math.exp(steps * log_contraction(constants))
    return (later_steps / shortest_stage + 3) * shrinkage * constants["D"]


def nonconvex_rate(constants: Constants, steps: int) -> float:
    """Return Theorem 5's bound, of order log k / k, on the prior variant's least E‖∇F‖².

    The paper leaves the constant open. Step i has w / n_i ≤ 2LD / i while Q1 ≥ Q2, and the sum of
    these in Proposition 2 gives 2LD (2 + ln k) / k, for either kind of growth.

    >>> nonconvex_rate(Constants(L=1, D=3), steps=1)
    12.0
    """
    k = number("steps", steps, least=1)
    return 2 * constants["L"] * constants["D"] * (2 + math.log(k)) / k


def sample_ratio(
    constants: Constants, epsilon: float, variant: str = "post", m: float = 2
) -> float:
    """Return Theorem 3's bound on TSA's samples to a gap of ε over a fixed batch's, for n0 = 1.

    The fixed batch has n = ⌈w / (ell ε)⌉ and takes k = ⌈log_r(ε / 2D)⌉ steps. The ratio is at most
    (K m/(m−1) + 1 + E) / k + (K0 − K) / (k n), the last term being the theorem's O(ε).
    For `post`, K = ⌈log_r(1/2m)⌉ and E = 0. For `prior`, K = ⌈log_r(1/m)⌉ and
    E = ⌈log_r(1 / (log_m n + 1))⌉.

    The proof takes TSA's last batch size to be n, which it is only if n is a power of m.

    >>> sample_ratio(Constants(L=2, ell=1, w=1, D=2), epsilon=2**-8)
    0.5
    """
    is_post = choice("variant", variant, VARIANTS) == "post"
    m = number("m", m, above=1)
    fixed = convex_fixed_batch(constants, epsilon)
    stage = steps_to_shrink(constants, 1 / (2 * m) if is_post else 1 / m)
    extra = 0 if is_post else steps_to_shrink(constants, 1 / (math.log(fixed.batch_size, m) + 1))
    leading = (stage * m / (m - 1) + 1 + extra) / fixed.steps
    return leading + (_first_stage(constants, 1) - stage) / fixed.samples


def doubling_sample_ratio(constants: Constants, epsilon: float) -> float:
    """Return Corollary 2's bound, which simplifies Theorem 3 for the post variant and m = 2.

    The ratio is at most ⌈log_r((L − ell)² / 16L²)⌉ / k, plus the same O(ε) term.

    >>> doubling_sample_ratio(Constants(L=2, ell=1, w=1, D=2), epsilon=2**-8)
    0.6
    """
    fixed = convex_fixed_batch(constants, epsilon)
    # The logarithm of r² is 2, also in the limit where ell = L.
    leading = (steps_to_shrink(constants, 1 / 16) + 2) / fixed.steps
    first_stage_excess = _first_stage(constants, 1) - steps_to_shrink(constants, 1 / 4)
    return leading + first_stage_excess / fixed.samples


def _first_stage(constants: Constants, n0: int) -> int:
    """Return K0, the most steps after which r^k D is still at least w / (2 ell n0)."""
    floor = number("constants.w", constants["w"], above=0) / (
        2 * constants["ell"] * count("n0", n0)
    )
    return max(0, math.floor(math.log(floor / constants["D"]) / log_contraction(constants) + 1e-12))
