"""Saves checkpoints atomically, and opens them without running any code that they hold."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map_only

from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.atomic import replacing
from tsa.training.problem import Problem

RUN_STATE = "tsa_run"
_PLAIN = (bool, int, float, str, type(None), torch.Tensor)


class RunCheckpointIO:
    """Stands in for Lightning's CheckpointIO, which writes through a file on another disk.

    `loaded` is checked against `problem` once the module's `setup`, which may add layers, has run.
    """

    def __init__(self, loaded: dict[str, Any] | None, problem: Problem) -> None:
        self._loaded, self._problem = loaded, problem

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Path | str, **_: Any) -> None:
        _make_safe(checkpoint)
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as file:
            try:
                torch.save(checkpoint, file)
            except RuntimeError as error:
                # torch hides a failed write behind its failure to close the archive.
                raise (
                    error.__context__ if isinstance(error.__context__, OSError) else error
                ) from None

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> dict[str, Any] | None:
        loaded, self._loaded = self._loaded, None
        if loaded is not None:
            check_same_data(loaded, self._problem.source.fingerprint())
            check_same_model(loaded, self._problem.module)
        return loaded

    def remove_checkpoint(self, path: Path | str) -> None:
        Path(path).unlink(missing_ok=True)

    def teardown(self) -> None:
        self._loaded = None


def load_checkpoint(path: Path) -> dict[str, Any]:
    """The checkpoint of a run folder."""
    advice = "Restore it from a copy, or delete it to resume from the start."
    try:
        # torch does not check the archive's sums, and would load damaged weights.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise InputError(f"There is no checkpoint at {path}.") from None
    except pickle.UnpicklingError:
        raise InputError(
            f"The checkpoint {path} is unsafe: it holds more than tensors and plain values, so "
            f"opening it could run code. It was not loaded. {advice}"
        ) from None
    except Exception as error:
        raise InputError(
            f"The checkpoint {path} is truncated or damaged ({error}). {advice}"
        ) from None
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(RUN_STATE), dict):
        raise InputError(f"The checkpoint {path} was not written by tsa-train. {advice}")
    if (found := checkpoint[RUN_STATE].get("format")) != layout.FORMAT:
        raise InputError(f"The checkpoint {path} has format {found}. Upgrade tsa to read it.")
    return checkpoint


def plain_items(values: dict[str, Any]) -> dict[str, Any]:
    """Those that `weights_only=True` opens."""
    return {k: x for k, x in values.items() if all(type(leaf) in _PLAIN for leaf in tree_leaves(x))}


def check_same_data(checkpoint: dict[str, Any], fingerprint: str) -> None:
    if checkpoint[RUN_STATE]["data_fingerprint"] != fingerprint:
        raise InputError(
            "The data has changed since the run's checkpoint. Put the old data back, or start a "
            "new run."
        )


def check_same_model(checkpoint: dict[str, Any], module: nn.Module) -> None:
    state = module.state_dict()
    lazy = {name for name, value in state.items() if nn.parameter.is_lazy(value)}
    saved, present = (_shapes(s, lazy) for s in (checkpoint["state_dict"], state))
    for name in sorted(saved.keys() | present.keys()):
        if saved.get(name) != present.get(name):
            raise InputError(
                f"The model has changed since the run's checkpoint: {name} was "
                f"{saved.get(name, 'absent')}, and is {present.get(name, 'absent')}. Put the old "
                "model back, or start a new run."
            )


def _make_safe(checkpoint: dict[str, Any]) -> None:
    """Take out what ordinary code leaves in a checkpoint, and `weights_only=True` would refuse."""
    # A scheduler that computes with NumPy makes the rates NumPy's numbers.
    for key in checkpoint.keys() & {"optimizer_states", "lr_schedulers", "callbacks"}:
        checkpoint[key] = tree_map_only(np.generic, np.generic.item, checkpoint[key])
    for key in checkpoint.keys() & {"hyper_parameters", "datamodule_hyper_parameters"}:
        checkpoint[key] = plain_items(checkpoint[key])


def _shapes(state: dict[str, Any], skipped: set[str]) -> dict[str, tuple[int, ...]]:
    return {k: tuple(getattr(value, "shape", ())) for k, value in state.items() if k not in skipped}


def take_asked_size(checkpoint: dict[str, Any] | None, config: Config) -> None:
    """Let a fixed batch resume at another size. Its saved state would put the old one back."""
    size = config.schedule.get("n") or 0
    for state in checkpoint.get("callbacks", {}).values() if checkpoint and size else ():
        if isinstance(state, dict) and state.get("schedule_class") == "Constant":
            saved = state["schedule"]
            if saved["n0"] != size:
                saved.update(n0=size, batch_size=min(size, saved["largest_batch"]))
