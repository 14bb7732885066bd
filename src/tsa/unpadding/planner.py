"""Decides for each pass whether it is unpadded, observed or left alone, and keeps watch."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsa.unpadding.forward_pass import ForwardPass, too_small
from tsa.unpadding.masks import on_host
from tsa.unpadding.packed import Positions
from tsa.unpadding.plan import Plan, plan_from
from tsa.unpadding.summary import Tally, UnpaddingSummary

# Passes: to wait for a layer whose gradient is zero, to follow a plan that saves nothing, between
# two looks for padding, and to keep for a backward pass that may still come.
_PATIENCE, _MOST_MISSES, _LONGEST_PAUSE, _MOST_KEPT = 32, 16, 256, 64


@dataclass
class _Kind:
    """The passes that have one outermost module and the same arguments."""

    plan: Plan | None = None
    passes: int = 0
    next_look: int = 0
    tries: int = 0
    last: Tally = field(default_factory=Tally)

    def pause(self) -> None:
        self.plan, self.tries = None, 0
        self.next_look = self.passes + min(self.passes - 1, _LONGEST_PAUSE)


class Planner:
    """
    Args:
        has_target: whether the model is an encoder-decoder.

    Attributes:
        passes: the latest ones, which activation checkpointing may make again.
        is_replayed: whether training has made a pass without a gradient. One that is made again
            with the same random numbers, as by GradCache, must get the same dropout.
    """

    def __init__(self, has_target: bool) -> None:
        self._has_target = has_target
        self._kinds: dict[str, _Kind] = defaultdict(_Kind)
        self._alarms: list[tuple[str, Tensor]] = []
        self._tally = Tally()
        self._reason: str | None = "the model has made no pass in training mode"
        self._reader: str | None = None
        self.passes: list[ForwardPass] = []
        self.is_stopped = self.is_replayed = False

    @property
    def is_idle(self) -> bool:
        return not any(each.plan or each.is_observed for each in self.passes)

    def begin(self, name: str) -> ForwardPass:
        self._conclude()
        plan, is_observed = None, False
        if not torch.is_grad_enabled():
            self.is_replayed = True
        elif not self.is_stopped:
            kind = self._kinds[name]
            plan, is_observed = kind.plan, not kind.plan and kind.passes >= kind.next_look
            kind.passes += 1
        # The last two are kept for a second backward pass through a retained graph.
        waiting = (p for p in self.passes[:-2] if (p.plan or p.is_observed) and not p.has_backward)
        self.passes = [*waiting, *self.passes[-2:]][-_MOST_KEPT:]
        self.passes.append(ForwardPass(name, plan, is_observed, self._fetch, self._positions))
        return self.passes[-1]

    def end(self, ended: ForwardPass) -> None:
        if not torch.is_grad_enabled():
            return
        kind, was_observed = self._kinds[ended.kind], ended.is_observed
        reason = ended.end(self._has_target)
        if was_observed or ended.plan:
            kind.last = replace(ended.tally, cut=0, saved_seconds=0.0)
            kind.tries = 0 if ended.tally.saved_seconds else kind.tries + 1
        self._tally.add(ended.tally if was_observed or ended.plan else kind.last)
        if self.is_stopped:
            return
        if ended.plan and kind.tries and not self._tally.saved_seconds:
            self._reason = too_small(ended.device)
        if ended.is_observed and kind.tries > 2 * _PATIENCE:
            reason = "no layer that computes the padding gets a gradient"
        if reason or (ended.plan and kind.tries > _MOST_MISSES):
            self._reason = reason or self._reason
            kind.pause()
        elif was_observed:
            self._reason = "the run ended before a gradient showed that it is safe"

    def stop(self, reason: str) -> None:
        self.is_stopped, self._reason = True, reason

    def summary(self) -> UnpaddingSummary:
        self._settle()
        is_explained = self.is_stopped or not self._tally.saved_seconds
        return self._tally.summary(self._reason if is_explained else _reads(self._reader))

    def state_dict(self) -> dict[str, Any]:
        self._settle()
        kinds = {
            name: [k.plan and k.plan.state_dict(), k.passes, k.next_look, k.tries, asdict(k.last)]
            for name, k in self._kinds.items()
        }
        flags = [self.is_stopped, self.is_replayed, self._reason, self._reader]
        return {"kinds": kinds, "tally": asdict(self._tally), "flags": flags}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._kinds.clear()
        for name, (plan, passes, next_look, tries, last) in state["kinds"].items():
            plan = plan and Plan.from_state(plan)
            self._kinds[name] = _Kind(plan, passes, next_look, tries, Tally(**last))
        self._tally, self._alarms, self.passes = Tally(**state["tally"]), [], []
        self.is_stopped, self.is_replayed, self._reason, self._reader = state["flags"]

    def _settle(self) -> None:
        self._conclude()
        self._fetch([])

    def _conclude(self) -> None:
        """Make plans from the observed passes that have had their backward pass."""
        by_kind = defaultdict(list)
        for each in self.passes:
            if each.is_observed and any(call.reached is not None for call in each.linear_calls):
                by_kind[each.kind].append(each)
                each.is_observed, each.has_backward = False, True
        for name, passes in by_kind.items():
            kind, evidence = self._kinds[name], (x for each in passes for x in each.evidence())
            plan = plan_from(evidence, passes[0].device, self._has_target)
            if plan.reader:
                self._note_reader(plan.reader, stops=not plan.masks and not plan.is_undecided)
            if self.is_stopped or kind.plan or (plan.is_undecided and kind.tries < _PATIENCE):
                continue
            if plan.masks:
                kind.plan, kind.tries = plan, 0
            else:
                self._reason = "no padding was found that the gradient avoids"
                kind.pause()

    def _positions(self, is_real: np.ndarray) -> Positions:
        own = self.passes[-1]

        def watch(layer: str, *numbers: Tensor) -> None:
            own.has_backward |= torch._C._current_graph_task_id() != -1
            self._alarms += [(layer, number) for number in numbers]

        return Positions(is_real, watch, self.is_replayed)

    def _fetch(self, tensors: Sequence[Tensor]) -> list[np.ndarray] | None:
        """The last backward pass's verdict shares the one wait for the device."""
        alarms, self._alarms = self._alarms, []
        flags = []
        if alarms:
            numbers = torch.stack([number.to(alarms[0][1].device) for _, number in alarms])
            # An overflow under a loss scaler turns zeros into NaN.
            flags.append((numbers != 0) & numbers.isfinite())
        values = on_host([*flags, *tensors])
        if flags and (is_read := values.pop(0)).any():
            self._note_reader(alarms[is_read.argmax()][0], stops=True, is_late=True)
        return None if self.is_stopped else values

    def _note_reader(self, layer: str, stops: bool, is_late: bool = False) -> None:
        is_news = not self.is_stopped and (is_late or not self._reader)
        self._reader = layer
        if stops and not self.is_stopped:
            self.stop(str(_reads(layer)))
        if is_news:
            outcome = "has stopped" if stops else "leaves one sequence padded"
            late = " The gradient of the batch that showed it was inexact." if is_late else ""
            warnings.warn(f"Unpadding {outcome}: {_reads(layer)}.{late}", stacklevel=2)


def _reads(layer: str | None) -> str | None:
    return layer and f"the loss reads padded positions of {layer}"
