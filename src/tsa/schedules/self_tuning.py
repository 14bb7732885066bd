"""The step size of tsa_auto, found from the gradients that SGD computes anyway.

docs/auto.md gives the reason for each constant.
"""

import math

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.observations import Setting, Step, Vector
from tsa.schedules.vectors import blend, top_curvature

# A rough 1/L will do, since α adapts from the second step on.
PROBE_SAMPLES = 16
PROBE_PRODUCTS = 4

MEMORY = 5  # steps, in the moving means of ‖g‖² and of the loss
OVERSHOOT = 0.33  # the aim for −g·g' / ‖g‖², which is αλ/2
REACH = 1.5  # the most that α‖g‖² may be, in losses; Polyak's step has 1
GAIN = 0.18  # of log α, for each unit of room
SETTLING_STEPS = 40  # after these the gain falls as 1/√k
RESOLUTION = 1e-11  # α stops rising once a step takes less than this fraction off the loss

CLIP = 2.0  # the longest step, in typical steps
BLOW_UP = 10.0  # the rise of the loss and of ‖g‖ over their first values that means divergence


class SelfTuning(Schedule):
    """Hold the step size at a set distance from the edge of stability.

    Once SGD has settled on a quadratic, consecutive gradients obey E[g·g'] = −(αλ/2) E‖g‖², where
    λ is the curvature along them. So their correlation tells αλ, with no probe.

    Attributes:
        tuning: whether it adapts α, which it does unless α is given or is the optimizer's.
        reach_used: how near α is to the limit that the loss sets; 1 at the limit.
    """

    reads_gradient = True
    tunes_step_size = True
    overshoot = OVERSHOOT

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.tuning = setting.learning_rate is None and self.step_size is None
        self.last_gradient: Vector | None = None
        self.mean_square = self.mean_loss = self.reach_used = 0.0
        self.first_loss = self.first_square = 0.0

    def default_step_size(self, setting: Setting) -> float:
        if setting.constants.L is not None or setting.probe is None:
            return super().default_step_size(setting)
        product = setting.probe.hessian(PROBE_SAMPLES)
        curvature, _ = top_curvature(product, setting.probe.random_direction(), PROBE_PRODUCTS)
        if not math.isfinite(curvature):
            raise InputError(
                "The curvature at the first weights is not finite. Look for NaN or huge values in "
                "the data, or set schedule.step_size."
            )
        # A piecewise linear loss has no curvature; the caps then give the first steps a scale.
        return 1 / curvature if curvature > 0 else 1.0

    def inner_products(self, gradient: Vector) -> dict[str, tuple[Vector, Vector]]:
        pairs = {"square": (gradient, gradient)}
        if self.last_gradient is not None:
            pairs["agreement"] = (gradient, self.last_gradient)
        return pairs

    def safe_step_size(self, step: Step) -> float:
        square = self.product(step, "square")
        if not 0 < square < math.inf:
            return self.alpha
        if not self.tuning:
            self.back_off_if_diverging(step, square)
            return self.alpha
        caps = (
            CLIP * self.alpha * math.sqrt(self.mean_square / square),
            REACH * max(self.mean_loss, abs(step.loss)) / square,
        )
        # A cap of zero means that nothing is known yet, or that the loss is crossing zero.
        return min([self.alpha, *(cap for cap in caps if cap > 0)])

    def back_off_if_diverging(self, step: Step, square: float) -> None:
        """Lower a given step size for good, once the loss and the gradient have both blown up."""
        if self.first_square == 0:
            self.first_loss, self.first_square = step.loss, square
        rise = step.loss - self.first_loss
        if rise > BLOW_UP * abs(self.first_loss) and square > BLOW_UP**2 * self.first_square:
            # Along a diverging direction of curvature λ this is about 1/(2λ).
            self.alpha = min(self.alpha, rise / square)
        elif step.number <= MEMORY:
            # One gradient alone can be short by chance.
            self.first_square = max(self.first_square, square)

    def record_means(self, step: Step, square: float) -> None:
        weight = 1 / min(step.number, MEMORY) if self.mean_square > 0 else 1.0
        self.mean_square += weight * (square - self.mean_square)
        if math.isfinite(step.loss):
            self.mean_loss += weight * (abs(step.loss) - self.mean_loss)

    def tune_step_size(self, step: Step, square: float) -> None:
        """Move α by the room that is left to the nearer of its two limits."""
        self.record_means(step, square)
        if self.last_gradient is not None:
            agreement = self.product(step, "agreement")
            room = (agreement + self.overshoot * square) / self.mean_square
            # Noise in many dimensions hides the overshoot until a network's units have died.
            reach = REACH * self.mean_loss
            self.reach_used = self.alpha * self.mean_square / reach if reach > 0 else 0.0
            if self.reach_used > 0:
                room = min(room, -math.log(self.reach_used))
            if self.alpha * self.mean_square < RESOLUTION * self.mean_loss:
                # At the optimum g is rounding error, whose agreement would make α unstable.
                room = min(room, 0.0)
            gain = GAIN / math.sqrt(1 + step.number / SETTLING_STEPS)
            self.alpha *= math.exp(gain * clamp(room, -2.0, 1.5))
        self.last_gradient = blend(self.last_gradient, 0.0, step.gradient, coarse=True)


def clamp(value: float, least: float, most: float) -> float:
    return max(least, min(value, most))
