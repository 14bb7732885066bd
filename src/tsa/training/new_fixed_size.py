"""Lets a run with a fixed batch go on at another size."""

from typing import Any

from tsa.config.schema import Config


def take_asked_size(checkpoint: dict[str, Any] | None, config: Config) -> None:
    """The schedule's saved state would else put the old size back."""
    size = config.schedule.get("n") or 0
    for state in checkpoint.get("callbacks", {}).values() if checkpoint and size else ():
        if isinstance(state, dict) and state.get("schedule_class") == "Constant":
            saved = state["schedule"]
            if saved["n0"] != size:
                saved.update(n0=size, batch_size=min(size, saved["largest_batch"]))
