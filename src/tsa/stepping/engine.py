"""One update: from the gradients of its forward passes to the schedule's next size."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from tsa.batching.layout import Chunk
from tsa.measure.gradient_split import squared_length
from tsa.measure.gradient_view import GradientView
from tsa.measure.noise import NoiseMeter
from tsa.measure.packs import PACK_SIZE
from tsa.measure.probe import ModelProbe
from tsa.schedules import GradientSplit, Schedule, Step
from tsa.stepping.acceleration import accelerated, cut_spike
from tsa.stepping.accumulation import Accumulation
from tsa.stepping.carry_over import Rule, carried_over

# A loss scaler halves its scale at each overflow, so this many in a row are not its doing.
_MOST_SKIPS = 64


class Stepping:
    """The engine of both modes. For each update its driver calls, in this order:

    1. `backward`, for each forward pass;
    2. `averaged`, around the optimizer's step, if the update takes in several steps of a recipe;
    3. `before_update`, just before the weights move;
    4. `finish`.

    With several optimizers the schedule follows the leader, which is the first one to step.

    Attributes:
        steps: the leader's updates. updates: those of all optimizers.
        used: the samples of the finished updates.
        taken: those of the update under way, as if every process took as many as this one.
        chunks: its batches, which the driver keeps here if the schedule `reads_noise`.
        last: the last finished step of this `fit`.
    """

    def __init__(
        self,
        schedule: Schedule,
        probe: ModelProbe,
        optimizers: Sequence[Optimizer],
        owns_step_size: bool = False,
        scaler: Any = None,
    ) -> None:
        self.schedule = schedule
        self.probe = probe
        self.optimizers = optimizers
        self.owns_step_size = owns_step_size
        self.scaler: Any = scaler if scaler is not None and scaler.is_enabled() else None
        self.samples, self.subject, self.ranks = probe.samples, probe.subject, probe.subject.ranks
        self.noise_meter = NoiseMeter(self.subject)
        self.steps = self.updates = self.used = self.taken = 0
        self.leader: int | None = None
        self.chunks: list[Chunk] = []
        self.last: Step | None = None
        self.parameters = list(self.subject.module.parameters())
        self.is_sharded = any(hasattr(p, "placements") for p in self.parameters)
        self.lends_gradient = borrows_gradient(schedule) and not self._fits_one_pack()
        self._accumulations: dict[int, Accumulation] = {}
        self._step: Step | None = None
        self._is_usable = self._is_skipped = False
        self._skips = 0

    def accumulation(self, optimizer: Optimizer) -> Accumulation:
        if (found := self._accumulations.get(id(optimizer))) is None:
            found = self._accumulations[id(optimizer)] = Accumulation(optimizer)
        return found

    def leads(self, optimizer: Optimizer) -> bool:
        if self.leader is None:
            self.leader = next((i for i, o in enumerate(self.optimizers) if o is optimizer), 0)
        return optimizer is self.optimizers[self.leader]

    def backward(
        self,
        accumulation: Accumulation,
        loss: Tensor,
        run: Callable[[Tensor], Any],
        weight: float,
        share: float,
        may_fail: bool = False,
    ) -> None:
        """Add `weight` times the gradient of `loss`, as `share` of a step.

        A pass that `may_fail` joins the sum only once it is whole.
        """
        loss = loss if weight == 1 else loss * weight
        if not may_fail:
            accumulation.release()
        run(loss)
        if may_fail:
            accumulation.hold()
        accumulation.add_pass(loss, share)

    def measure_part(self, accumulation: Accumulation, is_scaled: bool = True) -> None:
        """Note the length of the gradient so far, if the schedule wants it and has none yet."""
        if self.schedule.reads_split and accumulation.part is None and accumulation.share:
            gradients, device = accumulation.gradients(), self.ranks.device
            square = squared_length(accumulation.optimizer, gradients, device)
            if is_scaled and (scale := self.loss_scale()) is not None:
                square = square / scale / scale
            accumulation.part = (accumulation.share, square)

    def loss_scale(self) -> Tensor | None:
        if self.scaler is None:
            return None
        return self.scaler.scale(torch.ones((), device=self.ranks.device))

    @contextmanager
    def averaged(
        self, accumulation: Accumulation, rule: Rule, scale: Tensor | None = None
    ) -> Iterator[None]:
        """Inside, the optimizer has the mean gradient, and the settings for that larger batch."""
        accumulation.average(self.ranks, scale)
        k, rates = accumulation.steps, accumulation.mean_rates()
        if k == 1:
            yield
            return
        optimizer = accumulation.optimizer
        if not self.schedule.accelerates:
            with carried_over(optimizer, rule, k, rates):
                yield
            return
        with accelerated(optimizer, rule, k, rates, accumulation.past) as stretch:
            if accumulation.part is not None:
                accumulation.part = (accumulation.part[0], accumulation.part[1] * stretch)
            yield

    def before_update(self, optimizer: Optimizer) -> None:
        """Read what the schedule needs, while the gradient and the weights belong together."""
        accumulation = self.accumulation(optimizer)
        if accumulation.is_read:
            return
        accumulation.is_read = True
        if not accumulation.steps:
            accumulation.add_steps()
        is_scaled = self.scaler is not None and accumulation.loss is not None
        if is_scaled and getattr(optimizer, "_step_supports_amp_scaling", False):
            # A fused optimizer would unscale only inside its step.
            self.scaler.unscale_(optimizer)
        values: dict[str, Tensor | float] = {}
        if is_scaled:
            view = GradientView(accumulation.parameters(), self.ranks.device)
            values["_finite"] = view.inner(view, view)
        if self.leads(optimizer):
            self._read(accumulation, values)
        else:
            self._is_skipped = not all(map(math.isfinite, self._fetch(values).values()))

    def finish(self, optimizer: Optimizer) -> None:
        """Count the update, and tell the schedule of it."""
        accumulation = self.accumulation(optimizer)
        is_made, self._is_skipped = not self._is_skipped, False
        if is_made:
            self.updates += 1
            past, k = accumulation.past, accumulation.steps
            accumulation.past = past.after(k)
        accumulation.clear()
        if not self.leads(optimizer) or (step := self._step) is None:
            return
        self._step, self.chunks = None, []
        self.used, self.taken = step.samples, 0
        self._skips = 0 if is_made else self._skips + 1
        if self._skips > _MOST_SKIPS:
            step.loss = math.nan
        if is_made or not math.isfinite(step.loss):
            self.steps = step.number
            if self._is_usable and not self.lends_gradient:
                self.schedule.update(step)
            self.last = step

    def abandon(self, optimizer: Optimizer) -> None:
        """Forget the update under way."""
        self.accumulation(optimizer).clear()
        self._step, self.chunks, self.taken = None, [], 0

    def _read(self, accumulation: Accumulation, values: dict[str, Tensor | float]) -> None:
        schedule, optimizer, k = self.schedule, accumulation.optimizer, accumulation.steps
        if accumulation.loss is not None:
            values["_loss"] = accumulation.loss
        if self.ranks.count > 1:
            values = {"_loss": math.nan, **values, "_taken": self.taken}
        gradient: Any = None
        if schedule.reads_gradient:
            gradient = self._gradient()
            inner = gradient.inner if self.lends_gradient else torch.dot
            pairs = schedule.inner_products(gradient) or {"_gradient": (gradient, gradient)}
            values |= {name: inner(*pair) for name, pair in pairs.items()}
        if accumulation.part is not None:
            values["_part"] = accumulation.part[1]
        is_guarded = k > 1 and schedule.accelerates and isinstance(optimizer, torch.optim.SGD)
        if accumulation.part is not None or is_guarded:
            values["_whole"] = squared_length(
                optimizer, accumulation.gradients(), self.ranks.device
            )
        numbers = self._fetch(values)
        size = round(numbers.get("_taken", self.taken))
        rate = learning_rate(optimizer)
        self._step = step = Step(self.steps + 1, size, rate, self.used + size, probe=self.probe)
        step.loss = numbers.get("_loss", math.nan) / k
        step.recipe_steps, step.recipe_total = k, accumulation.past.recipe_steps + k
        step.recipe_rate = max(map(float, accumulation.mean_rates()), default=0.0)
        self._is_skipped = not math.isfinite(numbers.get("_finite", 0.0))
        self._is_usable = all(map(math.isfinite, numbers.values()))
        if self._is_usable:
            step.gradient, step.products = gradient, numbers
            step.split = self._split(accumulation, numbers)
            if is_guarded:
                gradients = accumulation.gradients().values()
                accumulation.past = cut_spike(gradients, numbers["_whole"], k, accumulation.past)
            if schedule.reads_noise:
                with self.subject.undisturbed():
                    direction = [p.grad for p in self.subject.parameters]
                    step.noise, _ = self.noise_meter.measure(self.chunks, direction)
        if self.owns_step_size:
            step.step_size = float(
                schedule.safe_step_size(step) if self._is_usable else schedule.alpha
            )
            for group in optimizer.param_groups:
                group["lr"] = step.step_size
        if self._is_usable and self.lends_gradient:
            schedule.update(step)
            step.gradient = None

    def _fetch(self, values: dict[str, Tensor | float]) -> dict[str, float]:
        """The one wait for the device. Every process gets the same numbers."""
        if not values:
            return {}
        return dict(zip(values, self.ranks.mean_numbers(list(values.values())), strict=True))

    def _gradient(self) -> Any:
        if self.lends_gradient:
            return GradientView(self.parameters, self.ranks.device)
        return self.subject.batch_gradient()

    def _split(self, accumulation: Accumulation, numbers: dict[str, float]) -> GradientSplit | None:
        if accumulation.part is None or (share := accumulation.part[0]) >= accumulation.share:
            return None
        # Shards are summed over the processes after every pass, and DDP's gradients are not.
        processes = 1 if self.is_sharded else self.ranks.count
        whole = numbers["_whole"] * (accumulation.steps / accumulation.share) ** 2
        return GradientSplit(
            share / accumulation.share / processes, numbers["_part"] / share**2, whole
        )

    def _fits_one_pack(self) -> bool:
        """For a small model one flat copy is quicker than a visit to each tensor."""
        return (
            not self.is_sharded
            and all(p.requires_grad and not is_lazy(p) for p in self.parameters)
            and sum(p.numel() for p in self.parameters) <= PACK_SIZE
        )


def borrows_gradient(schedule: Schedule) -> bool:
    """A subclass may read `step.gradient` as a flat tensor, so it must say so for itself."""
    return bool(vars(type(schedule)).get("borrows_gradient"))


def learning_rate(optimizer: Optimizer) -> float:
    """The largest of the groups' rates, as that is the one that limits stability."""
    return max(
        (float(group["lr"]) for group in optimizer.param_groups if group.get("lr") is not None),
        default=0.0,
    )
