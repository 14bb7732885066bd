"""The type of every key in conf/train.yaml."""

from typing import Annotated, Any, Literal

from pydantic import Field

from tsa.config.types import Count, NonNegative, Positive, Section, Text
from tsa.limits import MAX_PROCESSES

Total = Annotated[int, Field(ge=1, le=2**62)]


class GivenConstants(Section):
    L: Positive | None = None
    ell: Positive | None = None
    w: NonNegative | None = None
    D: Positive | None = None


class Stop(Section):
    steps: Total | None = None
    samples: Total | None = None
    loss: float | None = None


class Eval(Section):
    every: Annotated[int, Field(ge=0)] | Literal["auto"] = "auto"
    at_samples: list[Total] = Field(default=[])
    subset: Count = 2048
    optimum: float | None = None


class Checkpoint(Section):
    seconds: Positive | None = 30
    steps: Total | None = None


class Plan(Section):
    epsilon: Positive | None = None
    set_size: Total | None = None


class Device(Section):
    name: Text = "own"
    accelerator: Literal["auto", "cpu", "gpu"] = "auto"
    count: Annotated[int, Field(ge=1, le=MAX_PROCESSES)] | None = 1
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed"] = "32-true"


class Logger(Section):
    name: Literal["wandb", "none"]
    mode: Literal["auto", "online", "offline"] = "auto"
    project: Text | None = None
    entity: Text | None = None
    group: Text | None = None
    tags: list[Text] = Field(default=[])


class Optimizer(Section):
    lr: Positive = 0.001
    weight_decay: NonNegative = 0.0
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0


class Config(Section):
    """The whole config. The groups that name a `_target_` are checked by what they name."""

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
    logger: Logger
    micro_batch: Count | Literal["auto"]
    seed: int
    label: str | int | float | None
    resume: Text | None
