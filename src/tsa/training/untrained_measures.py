"""Measurements that need no training, for tsa-eval and tsa-plan."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device
from torch.utils._pytree import tree_map_only

from tsa.batching.layout import Layout
from tsa.batching.ranks import Ranks
from tsa.config.checking import checked
from tsa.config.composed import stored_values
from tsa.config.schema import Config
from tsa.measure.footprint import bytes_per_sample, fitting_micro_batch
from tsa.measure.missing_constants import complete_constants
from tsa.measure.objective import accuracy, objective
from tsa.measure.probe import ModelProbe
from tsa.measure.subject import Subject
from tsa.runs import layout
from tsa.schedules import Constants
from tsa.training.checkpoints import check_same_problem, load_checkpoint
from tsa.training.problem import Problem, build_problem
from tsa.training.run import quiet_frameworks


def evaluate_run(folder: Path) -> dict[str, Any]:
    """The loss and accuracy of a run's checkpoint, on the test split if the data has one."""
    config = checked(stored_values(folder))
    checkpoint = load_checkpoint(folder / layout.CHECKPOINT)
    with quiet_frameworks():
        problem = build_problem(config)
        check_same_problem(checkpoint, problem.module, problem.source.fingerprint())
        probe = _probe(problem, config)
        problem.module.load_state_dict(checkpoint["state_dict"])
        test = problem.test_samples()
        samples = test or probe.samples
        has_classes = problem.source.num_classes is not None
        return {
            "split": "train" if test is None else "test",
            "samples": samples.size,
            "step": checkpoint["global_step"],
            "loss": objective(probe.subject, samples, probe.layout).whole,
            "accuracy": accuracy(probe.subject, samples, probe.layout) if has_classes else None,
        }


def measure_constants(config: Config, needed: tuple[str, ...]) -> tuple[Constants, int | None]:
    """The constants that a run of `config` would use, and the size of its training set."""
    with quiet_frameworks():
        probe = _probe(build_problem(config), config)
        given = Constants(**config.constants.model_dump())
        return complete_constants(given, needed, probe), probe.samples.size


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
