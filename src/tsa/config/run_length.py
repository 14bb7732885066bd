"""A default length gives way to one that the user gives."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

DEFAULT_STEPS = 2000
"""As in conf/train.yaml."""
LENGTHS = ("stop.steps", "stop.samples", "stop.epochs", "trainer.max_steps", "trainer.max_epochs")
TIME_LIMIT = "trainer.max_time"


def default_length(length: int, *, _root_: DictConfig) -> int | None:
    """The resolver behind `${tsa_default_length:N}`: N, or null if the config has a length."""
    shape = _root_.get("lr_schedule") or {}
    # A learning-rate schedule cannot go by the time.
    is_flat = shape.get("name", "constant") == "constant" and not shape.get("warmup")
    for key in (*LENGTHS, TIME_LIMIT) if is_flat else LENGTHS:
        section, name = key.split(".")
        node = _root_.get(section)
        written: Any = OmegaConf.to_container(node) if OmegaConf.is_dict(node) else {}
        is_given = name in written and "tsa_default_length" not in str(written[name])
        if is_given and node[name] not in (None, -1):
            return None
    return length
