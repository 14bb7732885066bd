"""Measurements that need no training, for tsa-eval and tsa-plan."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device
from torch.utils._pytree import tree_map_only

from tsa.batching.adopt import samples_of
from tsa.batching.layout import Layout
from tsa.batching.ranks import Ranks
from tsa.batching.samples import Draws
from tsa.config.checking import checked
from tsa.config.composed import stored_values
from tsa.config.schema import Config
from tsa.config.targets import build_schedule
from tsa.integrations.lightning.hooks import defines
from tsa.measure.footprint import bytes_per_sample, fitting_micro_batch
from tsa.measure.missing_constants import complete_constants
from tsa.measure.objective import accuracy, objective
from tsa.measure.probe import ModelProbe
from tsa.measure.subject import Subject
from tsa.runs import layout
from tsa.runs.writer import RunWriter
from tsa.schedules import Constants
from tsa.training.checkpoints import RUN_STATE, check_same_data, check_same_model, run_checkpoint
from tsa.training.held_out_scores import HeldOutScores
from tsa.training.lightning_packages import package_of
from tsa.training.own_datamodule import set_size
from tsa.training.problem import Problem, build_problem
from tsa.training.regression_errors import regression_errors
from tsa.training.run import checkpoint_io, lightnings_refusals_explained, quiet_frameworks
from tsa.training.run_datamodule import run_datamodule
from tsa.training.trainer_setup import build_trainer


def evaluate_run(folder: Path, which: str = "last") -> dict[str, Any]:
    """The scores of a run's "last" or "best" checkpoint, on the test split if the data has one.

    `metrics` is what a user's own `test_step` or `validation_step` logs.
    """
    config = checked(stored_values(folder))
    checkpoint = run_checkpoint(folder, which == "best")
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
        if not is_plain or (problem.has_own_module and has_step and split != "train"):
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
    subject, has_classes = probe.subject, problem.source.num_classes is not None
    return {
        "samples": samples.size,
        "loss": objective(subject, samples, probe.layout).whole,
        "accuracy": accuracy(subject, samples, probe.layout) if has_classes else None,
    }


def _lightnings_scores(
    problem: Problem, config: Config, folder: Path, checkpoint: dict[str, Any], split: str
) -> dict[str, Any]:
    module, held_out = problem.module, HeldOutScores(problem.module)
    if config.device.precision == "64-true":
        # Lightning would load the weights first, and round them.
        module.double()
    kept = {k: v for k, v in config.trainer.items() if k.endswith(("precision", "inference_mode"))}
    config = config.model_copy(update={"trainer": kept})
    trainer = build_trainer(package_of(module), config, folder, callbacks=[held_out], logger=False)
    trainer.strategy.checkpoint_io = checkpoint_io(RunWriter(folder), checkpoint, problem)
    loop, stage = (trainer.test, "test") if split == "test" else (trainer.validate, "val")
    with lightnings_refusals_explained():
        data = run_datamodule(problem, None)
        loop(module, datamodule=data, ckpt_path=folder / layout.CHECKPOINT, verbose=False)
    loaders = trainer.test_dataloaders if split == "test" else trainer.val_dataloaders
    return {
        "samples": set_size(loaders),
        "loss": held_out.scores.get(f"{stage}_loss"),
        "accuracy": held_out.scores.get(f"{stage}_accuracy"),
        "metrics": held_out.logged,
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

    subject, samples = Subject(module, Ranks(device=device), to_device), problem.train_samples()
    micro_batch = config.micro_batch
    if micro_batch == "auto":
        micro_batch = fitting_micro_batch(subject, bytes_per_sample(subject, samples))
    return ModelProbe(subject, samples, Layout(micro_batch))
