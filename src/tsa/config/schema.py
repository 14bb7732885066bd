"""The type of every key in conf/train.yaml."""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag
from pydantic_core import PydanticCustomError

from tsa.limits import MAX_PROCESSES
from tsa.runs.environment import with_environment, with_references
from tsa.value_types import Count, Fraction, NonNegative, Positive, Text


def _whole(value: Any) -> Any:
    """Accept a budget that is written as 1e6, which Hydra reads as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Total = Annotated[int, Field(ge=1, le=2**62), BeforeValidator(_whole)]


class Section(BaseModel):
    """A part of the config: no unknown key, no NaN, and no value converted from another type."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, dict) and cls.model_config.get("extra") != "allow":
            for name in values.keys() - cls.model_fields.keys():
                context = {"name": str(name), "valid": list(cls.model_fields)}
                raise PydanticCustomError("unknown_key", "unknown key", context)
        return values


class GivenConstants(Section):
    L: Positive | None = None
    ell: Positive | None = None
    w: NonNegative | None = None
    D: Positive | None = None


class Stop(Section):
    steps: Total | None = None
    samples: Total | None = None
    loss: float | None = None
    epochs: Total | None = None
    patience: Total | None = None


class Eval(Section):
    every: Annotated[int, Field(ge=0)] | Literal["auto"] = "auto"
    at_samples: list[Total] = Field(default=[])
    subset: Count = 2048
    optimum: float | None = None


class Checkpoint(Section):
    seconds: Positive | None = 30
    steps: Total | None = None
    monitor: Text | None = None
    mode: Literal["min", "max"] | None = None


class Plan(Section):
    epsilon: Positive | None = None
    set_size: Total | None = None


class Device(Section):
    name: Text = "own"
    accelerator: Literal["auto", "cpu", "gpu"] = "auto"
    count: Annotated[int, Field(ge=1, le=MAX_PROCESSES)] | None = 1
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed"] = "32-true"
    deterministic: bool = False


class Logger(Section):
    name: Literal["wandb", "none"]
    mode: Literal["auto", "online", "offline"] = "auto"
    project: Text | None = None
    entity: Text | None = None
    group: Text | None = None
    tags: list[Text] = Field(default=[])


class LightningLogger(Section):
    """A logger that `_target_` names. Its other keys go to that class."""

    model_config = ConfigDict(extra="allow")

    name: str = "logs"


def _logger_kind(logger: Any) -> str:
    is_named = "_target_" in logger if isinstance(logger, dict) else hasattr(logger, "_target_")
    return "lightning" if is_named else "packaged"


def _one_logger(logger: Any) -> Any:
    """Let a `_target_` replace the packaged option that it was added to."""
    if not isinstance(logger, dict):
        return logger
    unused: list[tuple[str, Any]] = [("_target_", None)]
    if logger.get("_target_"):
        unused += [*Logger(name="wandb").model_dump().items(), ("name", "none")]
    return dict(item for item in logger.items() if item not in unused)


class LRSchedule(Section):
    name: Literal["constant", "cosine", "linear", "wsd", "step"] = "constant"
    warmup: Fraction = 0.0
    floor: Fraction = 0.0
    decay: Annotated[float, Field(gt=0, le=1)] = 0.2
    milestones: list[Fraction] = Field(default=[0.5, 0.75])
    factor: Positive = 0.1
    scale: Positive = 1.0

    @property
    def is_flat(self) -> bool:
        return self.name == "constant" and not self.warmup and self.scale == 1


class Optimizer(Section):
    lr: Positive = 0.001
    weight_decay: NonNegative = 0.0
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0


class Config(Section):
    """The whole config. A group that names a `_target_` is checked by that class.

    The attributes hold the environment's text. `model_dump` gives the references to it instead.
    """

    data: dict[str, Any]
    model: dict[str, Any]
    schedule: dict[str, Any]
    optimizer: dict[str, Any]
    constants: GivenConstants
    stop: Stop
    eval: Eval
    checkpoint: Checkpoint
    plan: Plan
    device: Device
    logger: Annotated[
        Annotated[Logger, Tag("packaged")] | Annotated[LightningLogger, Tag("lightning")],
        Discriminator(_logger_kind),
        BeforeValidator(_one_logger),
    ]
    micro_batch: Count | Literal["auto"] | None
    seed: int
    label: str | int | float | None
    resume: Text | None
    optimized_metric: Text = "objective"
    batch_size: Count | None = None
    keep_recipe: bool = False
    lr_schedule: LRSchedule = Field(default_factory=LRSchedule)
    trainer: dict[str, Any] = Field(default={})
    callbacks: dict[str, Any] = Field(default={})
    metrics: dict[str, Any] = Field(default={})
    _stored: Any = None

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _read_environment(cls, values: Any, validate: Any) -> Any:
        config = validate(with_environment(values))
        config._stored = values
        return config

    @pydantic.model_serializer(mode="wrap")
    def _hide_environment(self, dump: Any) -> Any:
        return with_references(dump(self), self._stored)
