"""A run's trained module and its table's preprocessing, for prediction in Python."""

import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from torch import nn

from tsa.batching.seeds import kept_random_state, seed_globals
from tsa.config.checking import checked
from tsa.config.composed import stored_values
from tsa.config.schema import Config
from tsa.config.targets import locate
from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.training.checkpoints import RUN_STATE, check_same_data, check_same_model, run_checkpoint
from tsa.training.lightning_packages import package_of
from tsa.training.problem import build_module, build_problem, build_source
from tsa.training.run_datamodule import run_datamodule

_PREPROCESSING = {"_target_": "tsa.data.table_preprocessing.TablePreprocessing"}


def load_model(run_folder: str | os.PathLike[str], best: bool = False) -> nn.Module:
    """The run's trained module, on the CPU and in evaluation mode.

    It builds what the folder's config.yaml names by `_target_`, so trust the folder as you do code.

    Args:
        best: the weights of the best validation, in place of the last.
    """
    folder = Path(run_folder).expanduser()
    config = checked(stored_values(folder))
    checkpoint = run_checkpoint(folder, best)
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
    folder = Path(run_folder).expanduser()
    config = checked(stored_values(folder))
    checkpoint = run_checkpoint(folder)
    saved = checkpoint[RUN_STATE].get("preprocessing")
    if saved is None and config.data["_target_"] == "tsa.data.table.CSV":
        # An earlier release stored none, so the training file is read again.
        with kept_random_state():
            source = build_source(config)
        check_same_data(checkpoint, source.fingerprint())
        saved = source.preprocessing
    if saved is None:
        raise InputError(f"The run in {folder} has no preprocessing, which only data=csv has.")
    return locate("data", _PREPROCESSING)(**saved)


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
