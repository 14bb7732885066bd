"""Makes Lightning's Trainer, its callbacks and its loggers from a config.

Lightning is two packages, `lightning.pytorch` and `pytorch_lightning`, whose classes do not mix.
A run uses the package of its module, and converts everything else to it.
"""

import importlib
import inspect
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from hydra.utils import instantiate
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger
from torch.utils._pytree import tree_leaves

from tsa.config.checking import SET_ELSEWHERE, offer
from tsa.config.schema import Config, Device, LightningLogger
from tsa.config.targets import arguments, build
from tsa.errors import InputError
from tsa.integrations.lightning.hooks import PACKAGES
from tsa.runs.redaction import redacted_arguments
from tsa.training.job import launched_rank


def placement(package: ModuleType, device: Device) -> dict[str, Any]:
    """Return the Trainer's arguments that say where it runs."""
    environments = importlib.import_module(f"{package.__name__}.plugins.environments")
    accelerator = device.accelerator
    if accelerator == "auto":
        accelerator = "gpu" if torch.cuda.is_available() else "cpu"
    # The environment is named, or Lightning would take Slurm's tasks for ranks.
    if launched_rank() is None:
        plugins = [environments.LightningEnvironment()]
        return {"accelerator": accelerator, "devices": 1, "plugins": plugins}
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    return {
        "accelerator": accelerator,
        "devices": local,
        "num_nodes": int(os.environ["WORLD_SIZE"]) // local,
        "strategy": "ddp",
        "plugins": [environments.TorchElasticEnvironment()],
    }


def build_trainer(
    package: ModuleType, config: Config, estimated_steps: int | None = None, **settings: Any
) -> Trainer:
    """Return a Trainer with the arguments `settings`, over which the config's `trainer.*` wins."""

    class RunTrainer(package.Trainer):  # type: ignore[name-defined]
        @property
        def estimated_stepping_batches(self) -> float:
            self.has_given_estimate = True
            return estimated_steps or super().estimated_stepping_batches

    chosen = {
        "precision": config.device.precision,
        "deterministic": config.device.deterministic or None,
        "num_sanity_val_steps": 0,
        "enable_progress_bar": any(is_a(c, "ProgressBar") for c in settings["callbacks"]),
        "enable_model_summary": False,
        **placement(package, config.device),
        **settings,
    }
    # Lightning would add a ModelCheckpoint of its own, or refuse the user's.
    forced = {"enable_checkpointing": any(is_a(c, "Checkpoint") for c in chosen["callbacks"])}
    applied = {"max_steps", "max_epochs", *SET_ELSEWHERE}
    given = {key: value for key, value in arguments(config.trainer).items() if key not in applied}
    known = [f"trainer.{name}" for name in inspect.signature(package.Trainer).parameters]
    for key in {f"trainer.{name}" for name in given} - set(known):
        raise InputError(f"There is no key {key}. {offer(key, known)}")
    if isinstance(given.get("val_check_interval"), int):
        # Steps are counted over the run, so that the interval may be longer than an epoch.
        chosen["check_val_every_n_epoch"] = None
    try:
        built = instantiate(_in_package(given, package), _convert_="all")
        chosen["plugins"] += tree_leaves(built.pop("plugins", None) or [])
        trainer = RunTrainer(**chosen | built | forced)
    except Exception as error:
        if not given:
            raise
        raise InputError(
            f"Lightning refuses trainer.{', trainer.'.join(given)}: {error}"
        ) from error
    if str((chosen | given)["precision"]).startswith("16") and trainer.precision == "bf16-mixed":
        warnings.warn("A CPU has no float16 precision, so this run uses bf16-mixed.", stacklevel=1)
    return trainer


def has_given_estimate(trainer: Trainer) -> bool:
    """Return True if anything, such as a scheduler, has read `estimated_stepping_batches`."""
    return "has_given_estimate" in vars(trainer)


def user_callbacks(package: ModuleType, config: Config) -> list[Callback]:
    callbacks = []
    for name, node in config.callbacks.items():
        if node is not None:
            callback = build(f"callbacks.{name}", _in_package(node, package))
            if not is_a(callback, "Callback"):
                raise InputError(f"callbacks.{name}._target_ must give a Lightning Callback.")
            if not isinstance(callback, package.Callback):
                cls = type(callback)
                callback.__class__ = type(cls.__name__, (cls, package.Callback), {})
            callbacks.append(callback)
    return callbacks


def user_loggers(package: ModuleType, config: Config, folder: Path) -> list[Logger]:
    if not isinstance(config.logger, LightningLogger):
        return []
    node = _in_package(config.logger.model_dump(), package)
    logger = build("logger", node, {"save_dir": str(folder)})
    if not is_a(logger, "Logger"):
        raise InputError("logger._target_ must give a Lightning Logger.")
    # Lightning also logs what `save_hyperparameters` has kept of a constructor's arguments.
    log = logger.log_hyperparams
    logger.log_hyperparams = lambda params, *rest: log(redacted_arguments(params), *rest)
    return [logger]


def package_of(instance: object) -> ModuleType:
    is_unified = any(c.__module__.startswith("lightning.") for c in type(instance).__mro__)
    return importlib.import_module("lightning.pytorch" if is_unified else "pytorch_lightning")


def is_a(instance: object, class_name: str) -> bool:
    """Return True for an instance of either package's class of that name."""
    return any(
        cls.__name__ == class_name and cls.__module__.startswith(PACKAGES)
        for cls in type(instance).__mro__
    )


def _in_package(node: Any, package: ModuleType) -> Any:
    """Return a config node in which each Lightning `_target_` is taken from `package`."""
    if isinstance(node, list):
        return [_in_package(item, package) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _in_package(value, package) for key, value in node.items()}
    for prefix in PACKAGES:
        if str(node.get("_target_")).startswith(prefix):
            return {**node, "_target_": f"{package.__name__}.{node['_target_'][len(prefix) :]}"}
    return node


def after_all_hooks(trainer: Trainer, hook: str, action: Callable[[], None]) -> None:
    """Call `action` once in the strategy's `hook`, which Lightning calls after all others."""

    def run() -> None:
        delattr(trainer.strategy, hook)
        getattr(trainer.strategy, hook)()
        action()

    setattr(trainer.strategy, hook, run)


@contextmanager
def quiet_frameworks() -> Iterator[None]:
    """Hide Lightning's tips, which are about a Trainer that the user did not make."""
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # These speak only when asked to.
    for part in ("profilers", "callbacks.model_summary"):
        for package in ("pytorch_lightning", "lightning.pytorch"):
            logging.getLogger(f"{package}.{part}").setLevel(logging.INFO)
    with warnings.catch_warnings(), explained_refusals():
        warnings.filterwarnings("ignore", module=r"(pytorch_)?lightning")
        warnings.showwarning = _show_warning
        yield


@contextmanager
def explained_refusals() -> Iterator[None]:
    """Turn the errors in which Lightning or torch refuses the user's input into InputErrors."""
    try:
        yield
    except Exception as error:
        if str(error).startswith("Error(s) in loading state_dict"):
            raise InputError(f"The model has changed since its checkpoint. {error}") from error
        is_refusal = type(error).__name__ == "MisconfigurationException"
        if is_refusal or str(error).startswith("Early stopping conditioned on metric"):
            raise InputError(f"Lightning refuses this run: {error}") from error
        raise


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if not launched_rank():
        print(f"Warning: {message}", file=sys.stderr)
