"""Tells a schedule of each update, with what it asks to know about the gradient."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from tsa.optim.buckets import BUCKET_SIZE, flatten, gradients_of
from tsa.optim.gradient_split import sketch, split_squares
from tsa.optim.gradient_sum import GradientSum
from tsa.optim.gradient_view import GradientView, as_parts
from tsa.optim.rules import is_adaptive
from tsa.optim.saved_state import FORMAT, as_primitives
from tsa.ranks import Ranks
from tsa.schedules import GradientNoise, GradientSplit, Probe, Savings, Schedule, Setting, Step

# A loss scaler halves its scale at each overflow, so this many in a row are not its doing.
_MOST_SKIPS = 64


class MeasuringProbe(Probe, Protocol):
    """What the paper's probes do for an update, beside what they do for a schedule."""

    parameters: Sequence[Tensor]

    def batch_noise(self) -> GradientNoise | None: ...

    def forget_batches(self) -> None: ...

    def state_dict(self) -> dict[str, int]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Feedback:
    """Gather an update's values with the `record_` methods; then `measure`, `report` and `finish`.

    Attributes:
        updates: those of all optimizers.
        steps: those that the schedule was told of.
        last_update: the last finished one, since the run was started or resumed.
        sizes: the "first", "smallest", "largest" and "last" batch size.
        counts: the number of updates at each k.
    """

    def __init__(
        self,
        schedule: Schedule,
        ranks: Ranks,
        parameters: Sequence[Tensor],
        probe: MeasuringProbe | None = None,
        owns_step_size: bool = False,
    ) -> None:
        self._schedule, self._ranks, self._probe = schedule, ranks, probe
        self._parameters, self._owns_step_size = list(parameters), owns_step_size
        self.is_sharded = any(hasattr(p, "placements") for p in self._parameters)
        self._lends_gradient = borrows_gradient(schedule) and not self._fits_one_bucket()
        self.last_update: Step | None = None
        self.updates = self.steps = self._total_samples = self._skips = 0
        self.sizes: dict[str, int] = {}
        self.counts: Counter[float] = Counter()
        self._is_usable = False
        self.clear()

    @property
    def wants_half(self) -> bool:
        return self._schedule.reads_split and self._half is None

    def start(self, setting: Setting) -> None:
        self._schedule.start(replace(setting, probe=self._probe))

    def go_alone(self) -> Ranks:
        """Wait for no other rank from now on."""
        self._ranks = replace(self._ranks, count=1)
        return self._ranks

    def clear(self) -> None:
        """Forget the update under way."""
        self._samples = 0
        self._loss: Tensor | None = None
        self._loss_weight: Any = 0.0
        self._step: Step | None = None
        self._gradient: Any = None
        self.forget_parts()
        if self._probe:
            self._probe.forget_batches()

    def forget_parts(self) -> None:
        # For about half of the update and for all of it: the weight, and the mean's `sketch`.
        self._half: dict[str, Any] | None = None
        self._whole: dict[str, Any] | None = None
        # The length of a summed step's `sketch`, before and after the user's clipping.
        self._lengths: list[Tensor] = []

    def record_samples(self, samples: int) -> None:
        """Add samples, counted as if every rank took as many as this one."""
        self._samples += samples

    def record_loss(self, loss: Tensor | None, weight: Any) -> None:
        if loss is None:
            return
        loss = loss.detach() if loss.element_size() >= 4 else loss.detach().float()
        if isinstance(weight, Tensor) or weight != 1:
            # The mean loss over no items is NaN.
            loss = torch.where(torch.as_tensor(weight) != 0, loss * weight, 0.0)
        self._loss = loss if self._loss is None else self._loss + loss
        self._loss_weight = self._loss_weight + weight

    def record_part(
        self, optimizer: Optimizer, weight: float, scaler: Any, is_complete: bool
    ) -> None:
        """Record `grad`, which is `weight` times a mean gradient and has the scaler's scale."""
        if self._wants(is_complete) and (gradients := gradients_of(optimizer)):
            self._record(optimizer, gradients, weight, self._scale_of(scaler), is_complete)

    def record_unclipped(self, optimizer: Optimizer, scaler: Any) -> None:
        if self.wants_half:
            self._lengths = [self._length(optimizer) / self._scale_of(scaler)]

    def record_clipped(self, optimizer: Optimizer, loss_scale: Tensor | None) -> None:
        if len(self._lengths) == 1:
            scale = 1.0 if loss_scale is None else loss_scale.reshape(())
            self._lengths = [*self._lengths, self._length(optimizer) / scale]

    def record_sum(self, total: GradientSum, is_complete: bool) -> None:
        if self._wants(is_complete) and total.gradients:
            self._record(total.optimizer, total.gradients, total.weight, total.factor, is_complete)

    def read(self, values: dict[str, Any]) -> dict[str, float]:
        """Return the ranks' mean of each value, for one wait on the device."""
        return dict(zip(values, self._ranks.mean_numbers(list(values.values())), strict=True))

    def measure(
        self,
        optimizer: Optimizer,
        gradients: dict[Tensor, Tensor] | None,
        values: dict[str, Any],
        is_half_local: bool = True,
        savings: Savings | None = None,
    ) -> dict[str, float]:
        """`read` the values, and with them all that `report` needs.

        Args:
            gradients: the update's mean gradient, for a schedule that reads it. None is `grad`.
            is_half_local: whether the first half held only this rank's samples.
        """
        schedule, values = self._schedule, dict(values)
        if self._loss is not None or self._ranks.count > 1:
            values["_loss"] = 0.0 if self._loss is None else self._loss
            values["_loss_weight"] = self._loss_weight
        values["_samples"] = self._samples
        values |= {f"_{name}": x for name, x in vars(savings).items()} if savings else {}
        if schedule.reads_gradient:
            self._gradient = gradient = self._as_vector(gradients or gradients_of(optimizer))
            inner = gradient.inner if self._lends_gradient else torch.dot
            pairs = schedule.inner_products(gradient) or {"_gradient": (gradient, gradient)}
            # A manual step runs inside autocast, in which a product would overflow.
            with torch._C._DisableAutocast():
                values |= {name: inner(*pair) for name, pair in pairs.items()}
        half, whole = self._half, self._whole
        # The shapes differ if other weights are trained now than halfway.
        if half and whole and half["mean"].shape == whole["mean"].shape:
            squares = split_squares(optimizer, half["mean"], whole["mean"], is_adaptive(optimizer))
            values |= dict(zip(("_half", "_whole", "_distance"), squares, strict=True))
            ranks = self._ranks.count if is_half_local else 1
            values |= {"_fraction": half["weight"] / whole["weight"], "_ranks": ranks}
            # Every rank must read the same names, also one that has no lengths.
            values["_clipping"] = 1.0
            if len(self._lengths) == 2:
                # A ratio of zeros or of overflows must not spoil the measurement.
                values["_clipping"] = torch.div(*self._lengths).nan_to_num(1.0, 1.0)
        self._whole = None
        return self.read(values)

    def report(self, optimizer: Optimizer, numbers: dict[str, float], **facts: Any) -> None:
        """Make the update's `Step`, with `facts` as further fields, before the optimizer steps."""
        schedule, size = self._schedule, round(numbers["_samples"])
        samples = self._total_samples + size
        step = Step(self.steps + 1, size, learning_rate(optimizer), samples, **facts)
        self._step, step.probe = step, self._probe
        if numbers.get("_loss_weight"):
            step.loss = numbers["_loss"] / numbers["_loss_weight"]
        if "_per_update" in numbers:
            step.savings = Savings(**{name: numbers[f"_{name}"] for name in vars(Savings(0))})
        self._is_usable = all(map(math.isfinite, numbers.values()))
        if self._is_usable:
            step.gradient, step.products = self._gradient, numbers
            if numbers.get("_fraction", 1.0) < 1 - 1e-6:
                fraction = numbers["_fraction"] / numbers["_ranks"]
                step.split = GradientSplit(fraction, numbers["_half"], numbers["_whole"])
                step.split_distance, step.clipping = numbers["_distance"], numbers["_clipping"]
            if schedule.reads_noise and self._probe:
                step.noise = self._probe.batch_noise()
        if self._owns_step_size:
            rate = schedule.safe_step_size(step) if self._is_usable else schedule.alpha
            # tsa-train keeps the factor of its learning-rate schedule there.
            step.step_size = float(rate) * optimizer.param_groups[0].get("lr_factor", 1.0)
            for group in optimizer.param_groups:
                group["lr"] = step.step_size
        step.applied_rate = step.step_size
        if self._is_usable and self._lends_gradient:
            schedule.update(step)
            self._step = replace(step, gradient=None)

    def record_applied_rate(self, rate: Any) -> None:
        if self._step is not None:
            self._step.applied_rate = float(rate)

    def finish(self, is_made: bool = True) -> None:
        """Count the update that was reported. One whose gradient overflowed is not made."""
        step = self._step
        self.clear()
        self.updates += is_made
        if step is None:
            return
        self._total_samples = step.samples
        self._skips = 0 if is_made else self._skips + 1
        if self._skips > _MOST_SKIPS:
            step.loss = math.nan
        if is_made or not math.isfinite(step.loss):
            self.steps, self.last_update, size = step.number, step, step.batch_size
            self.counts[step.recipe_steps] += 1
            self.sizes = {
                "first": self.sizes.get("first", size),
                "smallest": min(self.sizes.get("smallest", size), size),
                "largest": max(self.sizes.get("largest", size), size),
                "last": size,
            }
            if self._is_usable and not self._lends_gradient:
                self._schedule.update(step)

    def metrics(self) -> dict[str, float]:
        """Return the last update's values, for the user's loggers."""
        if (last := self.last_update) is None:
            return {"batch_size": self.sizes["last"]} if self.sizes else {}
        return {
            "batch_size": last.batch_size,
            "samples": last.samples,
            "probe_samples": self._probe.state_dict()["probe_samples"] if self._probe else 0,
            "applied_lr": last.applied_rate,
        } | {name: x for name, x in self._schedule.metrics().items() if math.isfinite(x)}

    def state_dict(self) -> dict[str, Any]:
        """Return what all ranks have in common."""
        return {
            "format": FORMAT,
            "steps": self.steps,
            "updates": self.updates,
            "samples": self._total_samples,
            "sizes": dict(self.sizes),
            "counts_by_k": [[k, count] for k, count in self.counts.items()],
            "lends_gradient": self._lends_gradient,
            **(self._probe.state_dict() if self._probe else {}),
            "schedule_class": type(self._schedule).__name__,
            "schedule": {k: as_primitives(x, k) for k, x in self._schedule.state_dict().items()},
        }

    def local_state(self) -> dict[str, Any]:
        """Return this rank's state of the update under way."""
        return {name: getattr(self, f"_{name}") for name in _LOCAL}

    def load_state_dict(self, state: dict[str, Any], local: dict[str, Any] | None = None) -> None:
        self.steps, self.updates = state["steps"], state["updates"]
        self._total_samples, self.sizes = state["samples"], dict(state["sizes"])
        self.counts = Counter(dict(state["counts_by_k"]))
        if self._probe:
            self._probe.load_state_dict(state)
        # A model that was partly frozen then may be small and wholly trained now.
        self._lends_gradient |= state["lends_gradient"]
        saved = (state["schedule"], local or {})
        schedules, local = tree_map_only(Tensor, lambda x: x.to(self._ranks.device), saved)
        vars(self).update({f"_{name}": value for name, value in (local or {}).items()})
        # A sum of gradients is flat for a small model and in format 1, and else by parameter.
        size = sum(p.numel() for p in self._parameters)
        for name, value in schedules.items():
            if self._lends_gradient and isinstance(value, Tensor) and value.shape == (size,):
                schedules[name] = as_parts(value, self._parameters)
        self._schedule.load_state_dict(schedules)

    def _wants(self, is_complete: bool) -> bool:
        return self._half is not None and self._whole is None if is_complete else self.wants_half

    def _scale_of(self, scaler: Any) -> Any:
        return scaler.scale(torch.ones((), device=self._ranks.device)) if scaler else 1.0

    def _length(self, optimizer: Optimizer) -> Tensor:
        return sketch(optimizer, gradients_of(optimizer), self._ranks.device).norm()

    def _record(
        self, optimizer: Optimizer, gradients: Any, weight: Any, scale: Any, is_complete: bool
    ) -> None:
        mean = sketch(optimizer, gradients, self._ranks.device) / (weight * scale)
        setattr(self, "_whole" if is_complete else "_half", {"weight": weight, "mean": mean})

    def _as_vector(self, gradients: dict[Tensor, Tensor]) -> Any:
        if self._lends_gradient:
            return GradientView(self._parameters, gradients, self._ranks.device)
        return flatten([gradients.get(p) for p in self._parameters], self._parameters)

    def _fits_one_bucket(self) -> bool:
        """For a small model, one flat copy is quicker than a visit to each tensor."""
        return (
            not self.is_sharded
            and all(p.requires_grad and not is_lazy(p) for p in self._parameters)
            and sum(p.numel() for p in self._parameters) <= BUCKET_SIZE
        )


_LOCAL = ("samples", "loss", "loss_weight", "half", "lengths")


def borrows_gradient(schedule: Schedule) -> bool:
    """A subclass may read `step.gradient` as a flat tensor, so it must say so for itself."""
    return bool(vars(type(schedule)).get("borrows_gradient"))


def learning_rate(optimizer: Optimizer) -> float:
    """Return the largest of the groups' learning rates, which is the one that limits stability."""
    rates = (group["lr"] for group in optimizer.param_groups if group.get("lr") is not None)
    return max(map(float, rates), default=0.0)


def is_plain_sgd(optimizer: Optimizer) -> bool:
    """Return True if a step is x ← x − α g, with one α, as the schedules' step sizes assume."""
    groups = optimizer.param_groups
    return (
        isinstance(optimizer, torch.optim.SGD)
        and not any(group["momentum"] for group in groups)
        and len({float(group["lr"]) for group in groups}) == 1
    )
