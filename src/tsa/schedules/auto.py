"""TSA's criterion, with Q1 and Q2 measured while training. docs/auto.md gives the reasons."""

import math

from tsa.schedules.observations import Setting, Step, Vector
from tsa.schedules.self_tuning import SelfTuning, clamp, squared_norm

WARM_UP_STEPS = 12
WINDOW = 1.3
SMOOTHING = 0.5
FLOOR_SHARE = 0.45
BALANCED_POWER = 0.7
STEERING = 0.75
LEAST_POWER, GREATEST_POWER = -0.3, 1.7
SLACK = 2.0
STEPS_A_SAMPLE = 7
GROWTH = 1.1


class AutoTSA(SelfTuning):
    """Grows the batch so as to keep the measured rate term Q1 level with the noise floor Q2."""

    default_n0 = 6

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.set_size = setting.set_size
        self.wanted = float(self.batch_size)
        self.travel: Vector = 0.0
        self.recent: Vector = 0.0
        self.duration = self.scatter = 0.0
        self.rate_term = self.noise_floor = math.nan

    def update(self, step: Step) -> None:
        square = squared_norm(step.gradient)
        if not (0 < square < math.inf and step.step_size > 0):
            return
        share = step.batch_size / step.samples
        self.measure_terms(step, share)
        if step.number > WARM_UP_STEPS:
            self.wanted *= math.exp(share * self.growth_power())
        if self.tuning:
            before = self.alpha
            self.tune_step_size(step, square)
            self.wanted *= self.alpha / before
            excess = self.wanted / self.largest_batch
            if excess > 1 and self.largest_batch != self.set_size:
                self.alpha /= excess
        self.wanted = min(self.wanted, self.largest_batch)
        least = max(self.wanted, step.number / STEPS_A_SAMPLE if self.tuning else 0)
        while self.batch_size < min(least * 0.999, self.largest_batch):
            self.resize(math.ceil(GROWTH * self.batch_size))

    def measure_terms(self, step: Step, share: float) -> None:
        kept, alpha = (1 - share) ** WINDOW, step.step_size
        self.recent = self.recent * SMOOTHING + step.gradient
        noise = (1 - SMOOTHING**2) * squared_norm(self.recent)
        self.travel = self.travel * kept + step.gradient * alpha
        self.duration = kept * self.duration + alpha
        self.scatter = kept**2 * self.scatter + alpha**2 * noise
        self.rate_term = squared_norm(self.travel) / self.duration
        self.noise_floor = FLOOR_SHARE * self.scatter / self.duration

    def growth_power(self) -> float:
        if not (self.rate_term > 0 and self.noise_floor > 0):
            return 0.0
        power = BALANCED_POWER + STEERING * math.log(self.noise_floor / self.rate_term)
        idle = self.wanted * SLACK < self.batch_size
        return clamp(power, 1 if idle else LEAST_POWER, GREATEST_POWER)

    def metrics(self) -> dict[str, float]:
        return {"Q1": self.rate_term, "Q2": self.noise_floor}
