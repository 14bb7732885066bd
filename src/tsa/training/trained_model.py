"""Uses a model outside training: for prediction, for tsa-eval and for tsa-plan."""

import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pytorch_lightning import Trainer
from torch import nn

from tsa.config.checking import checked
from tsa.config.composed import stored_values
from tsa.config.schema import Config
from tsa.config.targets import build_schedule, locate
from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.resizing.adopt import samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.probes.footprint import bytes_per_sample, fitting_micro_batch
from tsa.resizing.probes.missing_constants import complete_constants
from tsa.resizing.probes.objective import accuracy, objective
from tsa.resizing.probes.probe import ModelProbe
from tsa.runs import layout
from tsa.schedules import Constants
from tsa.seeds import kept_random_state, seed_globals
from tsa.training.checkpoints import RUN_STATE, RunCheckpointIO, check_same_data, load_checkpoint
from tsa.training.own_datamodule import set_size
from tsa.training.problem import Problem, build_module, build_problem, build_source
from tsa.training.run_datamodule import run_datamodule
from tsa.training.scoring import Scorer, measured_model
from tsa.training.trainer import build_trainer, explained_refusals, package_of, quiet_frameworks

_PREPROCESSING = {"_target_": "tsa.data.table_preprocessing.TablePreprocessing"}


def load_model(run_folder: str | os.PathLike[str], best: bool = False) -> nn.Module:
    """Return a run's trained module, on the CPU and in evaluation mode.

    This calls what the folder's config.yaml names by `_target_`, so trust a folder as you do code.

    Args:
        run_folder: A folder that tsa-train wrote.
        best: Load the weights of the best validation instead of the last ones.
    """
    config, checkpoint = _open_run(run_folder, best)
    with kept_random_state():
        module = _untrained_module(config, checkpoint[RUN_STATE])
    if str(config.trainer.get("precision", config.device.precision)).startswith("64"):
        module.double()
    module.on_load_checkpoint(checkpoint)
    with explained_refusals():
        module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading)
    return module.eval()


def load_preprocessing(run_folder: str | os.PathLike[str]) -> Any:
    """Return the `TablePreprocessing` of a run on a table, with its `transform` and `decode`."""
    config, checkpoint = _open_run(run_folder)
    saved = checkpoint[RUN_STATE].get("preprocessing")
    if saved is None and config.data["_target_"] == "tsa.data.table.CSV":
        # Early releases stored none, so the training file is read again.
        with kept_random_state():
            source = build_source(config, checkpoint[RUN_STATE])
        check_same_data(checkpoint, source)
        saved = source.preprocessing
    if saved is None:
        raise InputError(f"The run in {run_folder} has no preprocessing, which only data=csv has.")
    return locate("data", _PREPROCESSING)(**saved)


@quiet_frameworks()
def evaluate_run(folder: Path, best: bool = False) -> dict[str, Any]:
    """Return a checkpoint's scores on the test split, or else the validation or training split."""
    config, checkpoint = _open_run(folder, best)
    problem = build_problem(config, checkpoint[RUN_STATE])
    check_same_data(checkpoint, problem.source)
    module, scorer = problem.module, Scorer(problem, config.metrics)
    trainer = _trainer_for_scoring(problem, config, [scorer])
    split = (problem.splits or ["train"])[-1]
    result = {"split": split, "samples": None, "step": checkpoint[RUN_STATE]["standing"]["steps"]}
    is_plain = module.automatic_optimization and not (
        problem.splits and problem.has_user_datamodule
    )
    has_user_step = problem.has_user_module and scorer.has_step.get(split)
    if split != "train" and (has_user_step or any(config.metrics.values()) or not is_plain):
        trainer.strategy.checkpoint_io = RunCheckpointIO(checkpoint)
        loop, data = trainer.test if split == "test" else trainer.validate, run_datamodule(problem)
        loop(module, datamodule=data, ckpt_path=folder / layout.CHECKPOINT, verbose=False)
        result["samples"] = set_size(getattr(trainer, f"{split}_dataloaders"))
        result |= {name: scorer.scores.get(f"{split}_{name}") for name in ("loss", "accuracy")}
        configured = {k: x for k, x in scorer.scores.items() if k not in layout.SCORES}
        result["metrics"] = scorer.logged | configured
    else:
        module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading)
    if is_plain:
        # This loss comes from `training_step`, so it includes any l2 term.
        probe = _probe(problem, config, trainer, split)
        arguments = (probe.measured, probe.samples, probe.layout)
        result |= {"samples": probe.samples.size, "loss": objective(*arguments).whole}
        result["accuracy"] = None if problem.source.num_classes is None else accuracy(*arguments)
    return result | scorer.regression_errors(trainer, split)


@quiet_frameworks()
def measure_constants(config: Config, needed: tuple[str, ...]) -> tuple[Constants, int | None]:
    """Return the constants that a run of `config` would use, and the size of its training set."""
    problem = build_problem(config)
    probe = _probe(problem, config, _trainer_for_scoring(problem, config, []), "train")
    given, schedule = Constants(**config.constants.model_dump()), build_schedule(config.schedule)
    return complete_constants(given, needed, probe, schedule.estimate), probe.samples.size


def _open_run(path: str | os.PathLike[str], best: bool = False) -> tuple[Config, dict[str, Any]]:
    folder = Path(path).expanduser()
    config = checked(stored_values(folder))
    if best and not (folder / layout.BEST_CHECKPOINT).exists():
        raise InputError(
            f"{folder} has no {layout.BEST_CHECKPOINT}, which only a run with a validation set "
            "keeps. Train with data.val=0.1, or use the last checkpoint."
        )
    return config, load_checkpoint(folder / (layout.BEST_CHECKPOINT if best else layout.CHECKPOINT))


def _untrained_module(config: Config, stored: dict[str, Any]) -> Any:
    """Build the module. Read the data only if the module needs more than the stored facts."""
    if (facts := stored.get("data_facts")) is not None:
        # Buffers that a checkpoint leaves out may be drawn at random.
        seed_globals(config.seed % 2**32)
        module, _ = build_module(config, SimpleNamespace(offered=tuple(facts), **facts))
        if not (defines(module, "setup") or defines(module, "configure_model")):
            return module
    problem = build_problem(config, stored)
    module = problem.module
    # These hooks may add layers, whose sizes they find through the Trainer.
    module.trainer = package_of(module).Trainer(accelerator="cpu", barebones=True)
    module.trainer.datamodule = run_datamodule(problem)
    if module is not problem.datamodule:
        module.setup("fit")
    module.configure_model()
    module.trainer = None
    return module


def _trainer_for_scoring(problem: Problem, config: Config, callbacks: list[Any]) -> Trainer:
    """Return a Trainer at the run's precision. A GPU's run is scored on a CPU if need be."""
    kept = {k: v for k, v in config.trainer.items() if k.endswith(("precision", "inference_mode"))}
    accelerator = config.device.accelerator.replace("gpu", "auto")
    device = config.device.model_copy(update={"accelerator": accelerator})
    config = config.model_copy(update={"trainer": kept, "device": device})
    trainer = build_trainer(package_of(problem.module), config, callbacks=callbacks, logger=False)
    # Lightning would load the weights first, and so round those of a float64 run.
    trainer.precision_plugin.convert_module(problem.module)
    return trainer


def _probe(problem: Problem, config: Config, trainer: Trainer, split: str) -> ModelProbe:
    measured = measured_model(problem.module.to(trainer.strategy.root_device), trainer)
    samples = samples_of(problem.loader(split), problem.seed)
    micro_batch = config.micro_batch
    if not isinstance(micro_batch, int):
        micro_batch = fitting_micro_batch(measured, bytes_per_sample(measured, samples))
    return ModelProbe(measured, samples, Layout(micro_batch))
