"""The step size of tsa_auto, found from the gradients that SGD computes anyway."""

import math

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.curvature import top_curvature
from tsa.schedules.observations import Setting, Step, Vector

PROBE_SAMPLES = 16
PROBE_PRODUCTS = 4
MEMORY = 10
OVERSHOOT = 0.38
GAIN = 0.2
SETTLING_STEPS = 40
CLIP = 1.7
POLYAK = 1.0
BACK = 1.0
BLOW_UP = 10.0


def clamp(value: float, least: float, most: float) -> float:
    return max(least, min(value, most))


class SelfTuning(Schedule):
    """Holds the step size at a fixed distance from the edge of stability.

    Once SGD has settled on a quadratic, E[g·g'] = −(αλ/2) E‖g‖² for consecutive gradients g and
    g', λ being the curvature along them. So their correlation tells αλ at no cost.
    """

    reads_gradient = True
    tunes_step_size = True

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.tuning = setting.learning_rate is None and self.step_size is None
        self.last_gradient: Vector | None = None
        self.mean_square = 0.0
        self.mean_loss = 0.0
        self.first_loss = self.first_square = math.nan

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
        return 1 / curvature if curvature > 0 else 1.0

    def safe_step_size(self, step: Step) -> float:
        square = squared_norm(step.gradient)
        if not 0 < square < math.inf:
            return self.alpha
        if not self.tuning:
            return self.backed_off(step.loss, square)
        step_size = self.alpha
        if self.mean_square > 0:
            step_size *= min(1.0, CLIP * math.sqrt(self.mean_square / square))
        height = max(self.mean_loss, abs(step.loss))
        return min(step_size, POLYAK * height / square) if height > 0 else step_size

    def backed_off(self, loss: float, square: float) -> float:
        """A step size that was given, lowered for good if the loss and the gradient blow up."""
        if math.isnan(self.first_square):
            self.first_loss, self.first_square = loss, square
        rise = loss - self.first_loss
        if rise > BLOW_UP * abs(self.first_loss) and square > BLOW_UP * self.first_square:
            self.alpha = min(self.alpha, rise / square)
        return self.alpha

    def tune_step_size(self, step: Step, square: float) -> None:
        weight = 1 / min(step.number, MEMORY)
        self.mean_square += weight * (square - self.mean_square)
        if math.isfinite(step.loss):
            self.mean_loss += weight * (abs(step.loss) - self.mean_loss)
        if self.last_gradient is not None:
            agreement = float(step.gradient @ self.last_gradient)
            room = clamp((agreement + OVERSHOOT * square) / self.mean_square, -2, 1.5)
            room += BACK * math.log(step.step_size / self.alpha)
            self.alpha *= math.exp(room * GAIN / math.sqrt(1 + step.number / SETTLING_STEPS))
        self.last_gradient = step.gradient


def squared_norm(vector: Vector) -> float:
    return float(vector @ vector)
