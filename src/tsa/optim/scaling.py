"""Steps an optimizer with the settings for an update of k steps of the recipe.

`RecipeTSA` follows one law at every k. The gradient is multiplied by √k, so its noise is that of
one step, and the optimizer's state fits as it is. The second moment remembers as many samples as
it did. The momentum is kept, and the step takes Nesterov's form, which damps its overshoot. A
sample decays a weight as much as it did, and the schedule chooses the learning rate.

Other schedules follow the published rules of `rules.py` over one step. Under one step they follow
the same law, with the published learning rate and without Nesterov's form.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, optim

from tsa.optim import rules
from tsa.optim.buckets import local, multiply
from tsa.optim.gradient_sum import GradientSum
from tsa.optim.patched_step import step_hooks
from tsa.schedules import RecipeTSA, Schedule

LEAST_MEMORY = 0.9
"""β2 does not fall under this. Adam is unstable once it forgets sooner than its momentum does."""


class Scaling:
    """Scale one optimizer's updates.

    Attributes:
        rule: the user's scaling rule, or else the published one. None if there is neither.
        is_known: whether it is the published one.
        steps: the recipe's steps in the optimizer's updates so far.
    """

    def __init__(self, optimizer: optim.Optimizer, rule: rules.Rule | None) -> None:
        known = rules.known_rule(optimizer)
        self.optimizer, self.rule = optimizer, rule or known
        self.is_known = known is not None and rule is None
        self.is_adaptive = known not in (None, rules.linear_rule)
        self.restart()

    @property
    def is_damped(self) -> bool:
        """Whether every group has a strong momentum that can take Nesterov's form."""
        groups = self.optimizer.param_groups
        return self.is_known and all(self._nesterov_momentum(group) >= 0.8 for group in groups)

    @property
    def has_fractional_rule(self) -> bool:
        """False under a rule of the user's, or a learning rate that the optimizer chooses."""
        groups = self.optimizer.param_groups
        return self.is_known and not any(group.get("relative_step") for group in groups)

    @property
    def has_coarse_weights(self) -> bool:
        return any(p.requires_grad and p.element_size() < 4 for p in self._parameters())

    @property
    def needs_state(self) -> bool:
        """Adafactor's scheduler reads the state that a first update makes."""
        return self.rule is rules.adafactor_rule and not any(self.optimizer.state.values())

    def user_hook(self) -> str | None:
        """Return the name of a hook on the optimizer's step or on a gradient, if there is one."""
        hooks = step_hooks(self.optimizer)
        for parameter in self._parameters():
            for registered in (parameter._backward_hooks, parameter._post_accumulate_grad_hooks):
                hooks += registered.values() if registered else ()
        for hook in hooks:
            if not str(getattr(hook, "__module__", "")).startswith(("tsa.", "torch.")):
                return f"the hook {getattr(hook, '__qualname__', type(hook).__name__)}"
        return None

    def restart(self, steps: int = 0) -> None:
        """Go on from the optimizer's state, after as many steps as it says, or else `steps`."""
        counts = (state["step"] for state in self.optimizer.state.values() if "step" in state)
        self.steps: float = max(map(int, counts), default=steps)
        # In the step under way: the fraction that has had updates, and what each weight missed.
        self._covered = 0.0
        self._missed: dict[Tensor, float] = defaultdict(float)

    def keeps_rate(self, schedule: Schedule) -> bool:
        """Return True if an update of one step has the user's settings."""
        rates = (group.get("lr") or 0.0 for group in self.optimizer.param_groups)
        return not self._is_default(schedule) or self._rate_factor(1, rates, schedule) == 1

    def gradient_scale(self, k: float, schedule: Schedule) -> float:
        """Return the multiple of the mean gradient that the optimizer is given."""
        if k < 1 and not self._may_be_small(schedule):
            # As in the user's run, where an epoch's last step lacks some micro-batches.
            return k
        return math.sqrt(k) if k < 1 or self._is_default(schedule) else 1.0

    def step(self, step: Callable[[], Any], total: GradientSum, schedule: Schedule) -> float:
        """Call `step` on the mean gradient, and return the highest learning rate that it had.

        A weight that only some of the steps reached is updated for just those steps, so that it
        moves and decays as much as in the user's run.
        """
        k, rates, applied = total.k, total.mean_rates(), 0.0
        total.rescale(scale := self.gradient_scale(k, schedule))
        for reach, parameters in sorted(total.by_reach().items()):
            factor = k / reach * self.gradient_scale(reach, schedule) / scale
            multiply((total.gradients[p] for p in parameters), factor)
            with total.as_gradient(parameters), self._scaled(reach, rates, schedule):
                applied = max(group.get("lr") or 0.0 for group in self.optimizer.param_groups)
                step()
        if k < 1:
            self._covered += k
            for parameter in self._parameters():
                if parameter.requires_grad and parameter not in total.gradients:
                    self._missed[parameter] += k
        self.count(k)
        return applied

    def count(self, k: float) -> None:
        self.steps = _without_rounding_error(self.steps + k)

    @torch.no_grad()
    def end_step(self) -> None:
        """Finish the decay of the weights that only some of this step's updates reached."""
        for group in self.optimizer.param_groups if self._missed else ():
            decay = group["lr"] * group.get("weight_decay", 0.0)
            if self.rule is rules.linear_rule:
                decay /= 1 - min(group["momentum"], 0.999)
            elif not rules.decouples_decay(self.rule, group):
                continue
            for parameter in group["params"]:
                if 0 < self._missed.get(parameter, 0) < self._covered - 1e-9:
                    parameter.mul_(1 - decay * self._missed[parameter])
        self._covered = 0.0
        self._missed.clear()

    def state_dict(self) -> dict[str, Any]:
        missed = {i: self._missed[p] for i, p in enumerate(self._parameters()) if p in self._missed}
        return {"steps": self.steps, "covered": self._covered, "missed": missed}

    def load_state_dict(self, state: dict[str, Any], schedule: Schedule) -> None:
        parameters, self.steps, self._covered = self._parameters(), state["steps"], state["covered"]
        self._missed = defaultdict(float, {parameters[i]: k for i, k in state["missed"].items()})
        # Until format 3, the optimizer's count was one of updates under the default rule too.
        if (factor := state.get("steps_per_update")) and self._is_default(schedule):
            for each in self.optimizer.state.values():
                if "step" in each:
                    each["step"] = 0 * each["step"] + round(float(each["step"]) * factor)

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def _is_default(self, schedule: Schedule) -> bool:
        return self.is_known and isinstance(schedule, RecipeTSA) and schedule.haste > 0

    def _may_be_small(self, schedule: Schedule) -> bool:
        return self.has_fractional_rule and getattr(schedule, "haste", 1) > 0

    def _rate_factor(self, k: float, rates: Iterable[Any], schedule: Schedule) -> float:
        if isinstance(schedule, RecipeTSA):
            return schedule.rate_factor(k, max(map(float, rates)), self.is_adaptive)
        return math.sqrt(k) if self.is_adaptive else k

    @contextmanager
    def _scaled(self, k: Any, rates: Sequence[Any], schedule: Schedule) -> Iterator[None]:
        """Give the optimizer the settings for k steps, whose mean learning rates were `rates`."""
        is_default = self._is_default(schedule)
        with ExitStack() as undo:
            rule: Any = self.rule if k > 1 else None
            if (k < 1 and self._may_be_small(schedule)) or (is_default and k >= 1):
                factor = self._rate_factor(k, rates, schedule)
                rule = partial(self._law, factor)
                # Adafactor's memory follows its count of updates by itself.
                if k != 1 and self.rule is not rules.adafactor_rule:
                    undo.enter_context(self._counted_in_updates(k))
            for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
                if group.get("relative_step"):
                    rate = rules.relative_rate(group, self.steps + (k + 1) / 2)
                _change(group, rule({**group, "lr": rate}, k) if rule else {}, undo)
                if is_default and (k != 1 or factor != 1):
                    self._look_ahead(group, undo)
            yield

    def _law(self, factor: float, group: Mapping[str, Any], k: float) -> dict[str, Any]:
        """Return the settings for √k times the mean gradient, and `factor` times the rate."""
        root = math.sqrt(k)
        if self.rule is rules.lion_rule and k > 1:
            # Its momentum is so long that it must shrink, and its rate must make up for that.
            lion = rules.lion_rule({**group, "lr": factor / root}, round(k))
            return rules.faster(group, k, lion["lr"]) | {"betas": lion["betas"]}
        settings = rules.faster(group, k, factor if self.is_adaptive else factor / root)
        if "weight_decay" in group and not self.is_adaptive:
            return settings
        if "weight_decay" in group and not rules.decouples_decay(self.rule, group):
            settings["weight_decay"] = group["weight_decay"] * root
        # Both of Lion's betas are momenta.
        if "betas" in group and self.rule is not rules.lion_rule:
            settings["betas"] = (group["betas"][0], _memory(group["betas"][1], k))
        if "alpha" in group:
            settings["alpha"] = _memory(group["alpha"], k)
        return settings | ({"relative_step": False} if group.get("relative_step") else {})

    def _nesterov_momentum(self, group: Mapping[str, Any]) -> float:
        """Return the group's momentum, or 0 if its step cannot be given Nesterov's form."""
        if isinstance(self.optimizer, optim.SGD):
            return 0.0 if group["dampening"] else group["momentum"]
        is_adam = isinstance(self.optimizer, optim.Adam | optim.AdamW)
        is_timms = "AdamWLegacy" in (kind.__name__ for kind in type(self.optimizer).__mro__)
        return float(group["betas"][0]) if is_adam or is_timms else 0.0

    @torch.no_grad()
    def _look_ahead(self, group: dict[str, Any], undo: ExitStack) -> None:
        """Give the coming step Nesterov's form."""
        if not (beta := self._nesterov_momentum(group)):
            return
        if isinstance(self.optimizer, optim.SGD):
            return _change(group, {"nesterov": True}, undo)
        stepped = [p for p in group["params"] if p.grad is not None]
        sign, settings = -1 if group.get("maximize") else 1, {}
        if group["weight_decay"] and not rules.decouples_decay(self.rule, group):
            # Adam would add it inside its step, where the gradient is out of our sight.
            for parameter in stepped:
                parameter.grad.add_(parameter, alpha=sign * group["weight_decay"])
            settings["weight_decay"] = 0.0
        first, second = group["betas"]
        _change(group, settings | {"betas": (first**2, second)}, undo)

        # Adam steps along d = β² m + (1 − β²) g, which is Nesterov's direction. It is to remember
        # β m + (1 − β) g, which is (d − (1 − β) g) / β, and so needs no copy of m.
        def restore_momentum(error: Any, *_: Any) -> None:
            if stepped and error is None:
                gradients = [local(p.grad) for p in stepped]
                multiply(gradients, sign)
                means = [local(self.optimizer.state[p]["exp_avg"]) for p in stepped]
                torch._foreach_lerp_(means, gradients, 1 - 1 / beta)

        undo.push(restore_momentum)

    @contextmanager
    def _counted_in_updates(self, k: float) -> Iterator[None]:
        """Let the optimizer's `step` count updates of k steps, as its bias correction needs.

        Between updates it counts the recipe's steps, so any k can come next, and so can the plain
        optimizer.
        """
        state, stepped = self.optimizer.state, [p for p in self._parameters() if p.grad is not None]

        def counts(kind: type) -> dict[Tensor, Any]:
            found = ((p, state[p].get("step")) for p in stepped if p in state)
            return {p: count for p, count in found if isinstance(count, kind)}

        # A count that must be a whole number is rounded up.
        before, after = math.ceil(self.steps), math.ceil(_without_rounding_error(self.steps + k))
        whole = counts(int)
        multiply(counts(Tensor).values(), 1 / k)
        for parameter, count in whole.items():
            state[parameter]["step"] = max(0, round((count - before + self.steps) / k))
        try:
            yield
        finally:
            multiply(tensors := [*counts(Tensor).values()], k)
            if tensors and k > 1:
                torch._foreach_round_(tensors)
            for parameter in counts(int):
                state[parameter]["step"] = max(1, whole.get(parameter, 0) + after - before)


def _change(group: dict[str, Any], settings: Mapping[str, Any], undo: ExitStack) -> None:
    undo.callback(group.update, {name: group[name] for name in settings})
    group.update(settings)


def _memory(beta: Any, k: float) -> Any:
    """Return β^k, which remembers as many samples as β did. A tensor stays a tensor."""
    return 0 * beta + rules.floored(beta, k, LEAST_MEMORY)


def _without_rounding_error(steps: float) -> float:
    return round(steps) if math.isclose(steps, round(steps)) else steps
