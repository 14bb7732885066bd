"""What a schedule is told, and what it may ask.

Every value here is the same on every process, and does not depend on micro-batches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

from tsa.schedules.constants import Constants

# One number a parameter, flat: a torch tensor in training, a NumPy array in a simulation.
# Schedules use only what both have: +, -, * and / by a float, and float(a @ b).
Vector: TypeAlias = Any


class Probe(Protocol):
    """Measurements at the present weights, on training samples drawn for the purpose.

    Each is counted in `probe_samples`.
    """

    def loss(self, samples: int | None = None) -> float:
        """The mean loss of so many samples, or of the whole training set."""

    def hessian(self, samples: int) -> Callable[[Vector], Vector]:
        """The product with the Hessian of so many samples. Each call costs twice `samples`."""

    def random_direction(self) -> Vector:
        """A seeded random vector of length one. It costs nothing."""


@dataclass(frozen=True)
class Recipe:
    """The run that the user has tuned, which `keep_recipe` makes in fewer updates.

    Attributes:
        batch_size: n, the samples in a step over all processes.
        steps: the steps in the whole run, if that is known.
        epoch_steps: those in an epoch, if that is known. An epoch's end cuts an update short.
        is_damped: whether an update of several steps can have a strong Nesterov momentum.
        micro_batches: those of a step, if an update can follow each; and else 1.
        is_adaptive: whether the optimizer divides by the gradient's size, as Adam does.
        may_cool_down: False where a plateau scheduler or an average of the weights does that job.
        may_end_early: whether early stopping or a time limit may end the run before `steps`.
    """

    batch_size: int
    steps: int | None = None
    epoch_steps: int | None = None
    is_damped: bool = True
    micro_batches: int = 1
    is_adaptive: bool = True
    may_cool_down: bool = True
    may_end_early: bool = False


@dataclass(frozen=True)
class Setting:
    """What is known before the first step.

    Attributes:
        constants: those that were given, and those that the schedule needs.
        set_size: the samples in one epoch; None for a stream.
        loader_batch_size: the batch size of the user's own DataLoader, if there is one.
        learning_rate: the optimizer's, where the user owns it. None where the schedule does.
        probe: None where there is no model to ask, as in tsa-plan.
        users_plain_sgd: whether the user's optimizer is SGD with no momentum.
        recipe: only under `keep_recipe`.
    """

    constants: Constants = field(default_factory=Constants)
    set_size: int | None = None
    loader_batch_size: int | None = None
    learning_rate: float | None = None
    probe: Probe | None = None
    users_plain_sgd: bool = False
    recipe: Recipe | None = None


@dataclass(frozen=True)
class GradientNoise:
    """How the per-sample gradients g_i of a batch spread around their mean g.

    Attributes:
        squared_norm: ‖g‖².
        variance: V = Σ ‖g_i − g‖² / (n − 1), the trace of their covariance.
        inner_product_variance: Σ (g_i·g − ‖g‖²)² / (n − 1).
    """

    squared_norm: float
    variance: float
    inner_product_variance: float


@dataclass(frozen=True)
class GradientSplit:
    """The squared lengths, in the optimizer's own norm, of a batch's gradient and of a part's.

    The mean gradient of m samples has E‖g‖² = ‖G‖² + V/m, so the two give the signal and the noise.
    Past 4,096 weights they are estimated from a sample of the entries.

    Attributes:
        part_share: the part's samples over the batch's; under 1.
    """

    part_share: float
    part_square: float
    whole_square: float


@dataclass(frozen=True)
class Savings:
    """What k does to the time, in fractions of a step's. They are estimated, and not timed.

    Attributes:
        per_update: what is paid once an update, and so shrinks as 1/k: the optimizer's step, the
            all-reduce and, where batches are merged, the fixed cost of a forward pass.
        further_update: what an update inside a step adds.
        overhead: what an update of several steps adds, for its scaling.
    """

    per_update: float
    further_update: float = 0.0
    overhead: float = 0.0

    def time(self, k: float) -> float:
        """Return the time of a step in updates of k steps, over that of the user's."""
        if k <= 1:
            return 1 + self.further_update * (math.ceil(1 / k - 1e-9) - 1)
        return 1 - self.per_update * (1 - 1 / k) + self.overhead / k


@dataclass(slots=True)
class Step:
    """One optimizer step. The loss and the gradient are those at the weights before it.

    Attributes:
        number: from 1.
        batch_size: over all processes.
        step_size: the learning rate of this step.
        samples: the running total, this batch included.
        loss: the mean over the batch.
        gradient: of the batch; only for a schedule that `reads_gradient`, which may keep it. Under
            `keep_recipe` each step's part has been clipped, and else none has.
        noise: only for a schedule that `reads_noise`, and a batch of two samples or more.
        probe: as in `Setting`.
        recipe_steps: under `keep_recipe`, the k steps that the update took in, or its share of one.
        recipe_total: their running total, these included.
        recipe_rate: under `keep_recipe`, the mean of the user's own learning rate over those.
        split: only for a schedule that `reads_split`, and an update of several forward passes.
        products: the values of the schedule's `inner_products`, where the engine has taken them.
        savings: for a schedule that `keeps_recipe`, from the second step on.
        split_distance: with `split`, the squared distance between its two gradients.
        applied_rate: the learning rate that the update had, after scaling.
        clipping: with `split`, the factor by which the user's clipping has shortened its gradients.
    """

    number: int
    batch_size: int
    step_size: float
    samples: int
    loss: float = float("nan")
    gradient: Vector | None = None
    noise: GradientNoise | None = None
    probe: Probe | None = None
    recipe_steps: float = 1
    recipe_total: float = 0
    recipe_rate: float = float("nan")
    split: GradientSplit | None = None
    products: dict[str, float] | None = None
    savings: Savings | None = None
    split_distance: float | None = None
    applied_rate: float = float("nan")
    clipping: float = 1.0
