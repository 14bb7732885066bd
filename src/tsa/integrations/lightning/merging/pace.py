"""Detect a `training_step` that relies on being called once for every batch."""

import copy
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from tsa.resizing.probes.measured_model import MeasuredModel

_READINGS = ("mod", "lt", "le", "gt", "ge", "eq", "mul", "rmul", "truediv", "floordiv", "rpow")


def pace_keeping(measured: MeasuredModel, batch: Any, optimizer: Optimizer) -> str | None:
    """Return what the step does that would change if it ran less often.

    Only adding to a counter is harmless.
    """
    uses: set[str] = set()
    index_uses: set[str] = set()

    def step() -> None:
        measured.loss(measured.to_device(copy.deepcopy(batch)), _watched(1, index_uses))

    with measured.dry_run():
        rates = _rates(optimizer)
        before = [(vars(each), dict(vars(each))) for each in measured.module.modules()]
        step()
        if _rates(optimizer) != rates:
            return "sets the learning rate"
        changed = [
            (now, name, value)
            for now, old in before
            for name, value in now.items()
            if type(value) is int and value is not old.get(name)
        ]
        if changed:
            step()
        # A running maximum stays where it is on the same batch, and a counter moves again.
        if counters := [(now, name) for now, name, value in changed if now.get(name) != value]:
            for owner, name in counters:
                owner[name] = _watched(owner[name], uses)
            step()
    if "mod" in index_uses:
        return "does something at every so many batches"
    return "reads a counter of its own calls" if uses else None


def _rates(optimizer: Optimizer) -> list[float]:
    return [float(group.get("lr") or 0) for group in optimizer.param_groups]


def _watched(number: int, uses: set[str]) -> int:
    """Return `number` as an int that records in `uses` how it is read, even after additions."""

    def recording(name: str) -> Callable[[int, Any], Any]:
        def method(self: int, other: Any) -> Any:
            uses.add(name)
            return getattr(int, f"__{name}__")(self, other)

        return method

    methods: dict[str, Any] = {f"__{name}__": recording(name) for name in _READINGS}
    methods |= {"__add__": lambda self, _: self, "__hash__": int.__hash__}
    return type("Watched", (int,), methods)(number)
