"""Makes Lightning's Trainer, its callbacks and its loggers from a config."""

import importlib
import inspect
import os
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from tsa.config.checking import offer
from tsa.config.schema import Config, Device, LightningLogger
from tsa.config.targets import arguments, build
from tsa.errors import InputError
from tsa.training.job import launched_rank
from tsa.training.lightning_packages import accepted_by, in_package, is_a

# Given in the config, these have been checked and accounted for.
_NOT_PASSED_ON = ("max_steps", "max_epochs", "devices", "num_nodes", "logger", "callbacks")


def placement(package: ModuleType, device: Device) -> dict[str, Any]:
    """The Trainer's arguments that say where it runs."""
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
    package: ModuleType,
    config: Config,
    folder: Path,
    estimated_steps: int | None = None,
    **settings: Any,
) -> Any:
    """`trainer.*` in the config wins over `settings`, which are the Trainer's own arguments."""

    class Trainer(package.Trainer):  # type: ignore[name-defined]
        has_given_estimate = False

        @property
        def estimated_stepping_batches(self) -> float:
            self.has_given_estimate = True
            return estimated_steps or super().estimated_stepping_batches

    chosen = {
        "precision": config.device.precision,
        "deterministic": config.device.deterministic or None,
        "default_root_dir": str(folder),
        "num_sanity_val_steps": 0,
        "enable_checkpointing": False,
        "enable_progress_bar": any(is_a(c, "ProgressBar") for c in settings["callbacks"]),
        "enable_model_summary": False,
        **placement(package, config.device),
        **settings,
    }
    given = _given_settings(package, config)
    if plugins := given.pop("plugins", None):
        chosen["plugins"] += plugins if isinstance(plugins, list) else [plugins]
    chosen.update(given)
    # Lightning would add a ModelCheckpoint of its own, or refuse the user's.
    chosen["enable_checkpointing"] = any(is_a(c, "Checkpoint") for c in chosen["callbacks"])
    try:
        trainer = Trainer(**chosen)
    except Exception as error:
        if not given:
            raise
        raise InputError(
            f"Lightning refuses trainer.{', trainer.'.join(given)}: {error}"
        ) from error
    if (asked := str(chosen["precision"])).startswith("16") and trainer.precision == "bf16-mixed":
        warnings.warn(f"A CPU has no precision {asked}, so this run uses bf16-mixed.", stacklevel=1)
    return trainer


def own_callbacks(package: ModuleType, config: Config) -> list[Any]:
    callbacks = []
    for name, node in config.callbacks.items():
        if node is not None:
            callback = build(f"callbacks.{name}", in_package(node, package))
            if not is_a(callback, "Callback"):
                raise InputError(f"callbacks.{name}._target_ must give a Lightning Callback.")
            callbacks.append(accepted_by(package, callback))
    return callbacks


def own_loggers(package: ModuleType, config: Config, folder: Path) -> list[Any]:
    if not isinstance(config.logger, LightningLogger):
        return []
    node = in_package(config.logger.model_dump(), package)
    logger = build("logger", node, {"save_dir": str(folder)})
    if not is_a(logger, "Logger"):
        raise InputError("logger._target_ must give a Lightning Logger.")
    return [logger]


def _given_settings(package: ModuleType, config: Config) -> dict[str, Any]:
    known = inspect.signature(package.Trainer).parameters
    given = {k: v for k, v in arguments(config.trainer).items() if k not in _NOT_PASSED_ON}
    for key in given.keys() - known.keys():
        names = (f"trainer.{name}" for name in known)
        raise InputError(f"There is no key trainer.{key}. {offer(f'trainer.{key}', names)}")
    if isinstance(given.get("val_check_interval"), int):
        # Steps are counted over the run, so that the interval may be longer than an epoch.
        given.setdefault("check_val_every_n_epoch", None)
    return {key: _built(f"trainer.{key}", in_package(v, package)) for key, v in given.items()}


def _built(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [_built(key, item) for item in value]
    return build(key, value) if isinstance(value, dict) and "_target_" in value else value
