"""A model outside training: loaded for prediction, scored by tsa-eval, measured by tsa-plan."""

import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import nn
from torch.utils._pytree import tree_map_only

from tsa.config.checking import checked
from tsa.config.composed import stored_values
from tsa.config.schema import Config
from tsa.config.targets import build_schedule, locate
from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.ranks import Ranks
from tsa.resizing.adopt import samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.probes.footprint import bytes_per_sample, fitting_micro_batch
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.missing_constants import complete_constants
from tsa.resizing.probes.objective import accuracy, objective
from tsa.resizing.probes.probe import ModelProbe
from tsa.resizing.samples import Draws
from tsa.runs import layout
from tsa.schedules import Constants
from tsa.seeds import kept_random_state, seed_globals
from tsa.training.checkpoints import (
    RUN_STATE,
    RunCheckpointIO,
    check_same_data,
    check_same_model,
    load_checkpoint,
)
from tsa.training.metrics import HeldOutScores, regression_errors
from tsa.training.own_datamodule import set_size
from tsa.training.problem import Problem, build_module, build_problem, build_source
from tsa.training.run_datamodule import run_datamodule
from tsa.training.trainer import (
    build_trainer,
    lightnings_refusals_explained,
    package_of,
    quiet_frameworks,
)

_PREPROCESSING = {"_target_": "tsa.data.table_preprocessing.TablePreprocessing"}


def load_model(run_folder: str | os.PathLike[str], best: bool = False) -> nn.Module:
    """The run's trained module, on the CPU and in evaluation mode.

    It builds what the folder's config.yaml names by `_target_`, so trust the folder as you do code.

    Args:
        best: the weights of the best validation, in place of the last.
    """
    config, checkpoint = _stored(run_folder, best)
    with kept_random_state():
        module = _untrained(config, checkpoint[RUN_STATE].get("data_facts"))
    if str(config.trainer.get("precision", config.device.precision)).startswith("64"):
        module.double()
    module.on_load_checkpoint(checkpoint)
    check_same_model(checkpoint, module)
    module.load_state_dict(checkpoint["state_dict"])
    trained: nn.Module = module.eval()
    return trained


def load_preprocessing(run_folder: str | os.PathLike[str]) -> Any:
    """The `TablePreprocessing` of a run on a table: `transform(rows)` and `decode(outputs)`."""
    config, checkpoint = _stored(run_folder)
    saved = checkpoint[RUN_STATE].get("preprocessing")
    if saved is None and config.data["_target_"] == "tsa.data.table.CSV":
        # An earlier release stored none, so the training file is read again.
        with kept_random_state():
            source = build_source(config)
        check_same_data(checkpoint, source.fingerprint())
        saved = source.preprocessing
    if saved is None:
        raise InputError(f"The run in {run_folder} has no preprocessing, which only data=csv has.")
    return locate("data", _PREPROCESSING)(**saved)


def _stored(
    run_folder: str | os.PathLike[str], best: bool = False
) -> tuple[Config, dict[str, Any]]:
    folder = Path(run_folder).expanduser()
    config = checked(stored_values(folder))
    path = folder / (layout.BEST_CHECKPOINT if best else layout.CHECKPOINT)
    if best and not path.exists():
        raise InputError(
            f"{folder} has no {layout.BEST_CHECKPOINT}, which only a run with a validation set "
            "keeps. Train with data.val=0.1, or use the last checkpoint."
        )
    return config, load_checkpoint(path)


def _untrained(config: Config, data_facts: dict[str, Any] | None) -> Any:
    """The data is read only for a module that may look at it, or if its facts were not stored."""
    if data_facts is not None:
        # Buffers that a checkpoint leaves out may be drawn at random.
        seed_globals(config.seed % 2**32)
        module, _ = build_module(config, SimpleNamespace(offered=tuple(data_facts), **data_facts))
        if not (defines(module, "setup") or defines(module, "configure_model")):
            return module
    problem = build_problem(config)
    module = problem.module
    # These hooks may add layers, whose sizes they find through the Trainer.
    module.trainer = package_of(module).Trainer(accelerator="cpu", barebones=True)
    module.trainer.datamodule = run_datamodule(problem, None)
    if module is not problem.datamodule:
        module.setup("fit")
    module.configure_model()
    module.trainer = None
    return module


def evaluate_run(folder: Path, which: str = "last") -> dict[str, Any]:
    """The scores of a run's "last" or "best" checkpoint, on the test split if the data has one.

    `metrics` has those of the config, and what a `test_step` or `validation_step` logs.
    """
    config, checkpoint = _stored(folder, which == "best")
    with quiet_frameworks():
        problem = build_problem(config)
        split = "test" if problem.has_test else "val" if problem.has_validation else "train"
        result = {
            "split": split,
            "samples": None,
            "step": checkpoint[RUN_STATE]["standing"]["steps"],
        }
        is_plain = problem.module.automatic_optimization and (
            split == "train" or not problem.has_own_datamodule
        )
        has_step = defines(problem.module, "test_step" if split == "test" else "validation_step")
        is_logged = any(config.metrics.values()) or (problem.has_own_module and has_step)
        if not is_plain or (is_logged and split != "train"):
            result |= _lightnings_scores(problem, config, folder, checkpoint, split)
        if is_plain:
            result |= _plain_scores(problem, config, checkpoint, split)
        return result | regression_errors(problem, split, problem.module.device)


def _plain_scores(
    problem: Problem, config: Config, checkpoint: dict[str, Any], split: str
) -> dict[str, Any]:
    """By `training_step`, so with any l2 term."""
    check_same_data(checkpoint, problem.source.fingerprint())
    check_same_model(checkpoint, problem.module)
    probe = _probe(problem, config)
    problem.module.load_state_dict(checkpoint["state_dict"])
    samples: Draws = probe.samples
    if split != "train":
        samples = samples_of(getattr(problem.source, f"{split}_dataloader")(), problem.seed)
    measured, has_classes = probe.measured, problem.source.num_classes is not None
    return {
        "samples": samples.size,
        "loss": objective(measured, samples, probe.layout).whole,
        "accuracy": accuracy(measured, samples, probe.layout) if has_classes else None,
    }


def _lightnings_scores(
    problem: Problem, config: Config, folder: Path, checkpoint: dict[str, Any], split: str
) -> dict[str, Any]:
    module, held_out = problem.module, HeldOutScores(problem, config.metrics)
    if config.device.precision == "64-true":
        # Lightning would load the weights first, and round them.
        module.double()
    kept = {k: v for k, v in config.trainer.items() if k.endswith(("precision", "inference_mode"))}
    config = config.model_copy(update={"trainer": kept})
    trainer = build_trainer(package_of(module), config, folder, callbacks=[held_out], logger=False)
    trainer.strategy.checkpoint_io = RunCheckpointIO(checkpoint, problem)  # type: ignore[assignment]
    loop, stage = (trainer.test, "test") if split == "test" else (trainer.validate, "val")
    with lightnings_refusals_explained():
        data = run_datamodule(problem, None)
        loop(module, datamodule=data, ckpt_path=folder / layout.CHECKPOINT, verbose=False)
    loaders = trainer.test_dataloaders if split == "test" else trainer.val_dataloaders
    named = {k: x for k, x in held_out.scores.items() if k not in layout.SCORES}
    return {
        "samples": set_size(loaders),
        "loss": held_out.scores.get(f"{stage}_loss"),
        "accuracy": held_out.scores.get(f"{stage}_accuracy"),
        "metrics": held_out.logged | named,
    }


def measure_constants(config: Config, needed: tuple[str, ...]) -> tuple[Constants, int | None]:
    """The constants that a run of `config` would use, and the size of its training set."""
    with quiet_frameworks():
        probe = _probe(build_problem(config), config)
        given = Constants(**config.constants.model_dump())
        estimate = build_schedule(config.schedule).estimate
        return complete_constants(given, needed, probe, estimate), probe.samples.size


def _probe(problem: Problem, config: Config) -> ModelProbe:
    on_gpu = config.device.accelerator != "cpu" and torch.cuda.is_available()
    device = torch.device("cuda:0" if on_gpu else "cpu")
    is_double = config.device.precision == "64-true"
    module = problem.module.to(device)
    if is_double:
        module.double()

    def to_device(batch: Any) -> Any:
        if is_double:
            batch = tree_map_only(
                torch.Tensor, lambda x: x.double() if x.is_floating_point() else x, batch
            )
        return move_data_to_device(batch, device)

    measured = MeasuredModel(module, Ranks(device=device), to_device)
    samples = samples_of(problem.train_loader(), problem.seed)
    micro_batch = config.micro_batch
    if not isinstance(micro_batch, int):
        micro_batch = fitting_micro_batch(measured, bytes_per_sample(measured, samples))
    return ModelProbe(measured, samples, Layout(micro_batch))
