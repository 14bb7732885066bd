"""Saves checkpoints atomically, and opens them without running any code that they hold."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning.plugins import TorchCheckpointIO
from torch.utils._pytree import tree_leaves, tree_map_only

from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.atomic import replacing
from tsa.runs.redaction import redacted, unredacted

RUN_STATE = "tsa_run"
# These entries hold nothing from the config, so the environment's text is not looked for.
_FREE_OF_TEXT = ("state_dict", "optimizer_states", "loops", RUN_STATE)
_PLAIN = (bool, int, float, str, type(None), torch.Tensor)


class RunCheckpointIO(TorchCheckpointIO):
    """Gives Lightning the `loaded` checkpoint, and saves without its detour through /tmp."""

    def __init__(self, loaded: dict[str, Any] | None = None) -> None:
        self._loaded = loaded

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        for key, value in checkpoint.items():
            # `weights_only=True` refuses objects, and the NumPy numbers that schedulers may make.
            if key in ("hyper_parameters", "datamodule_hyper_parameters"):
                value = plain_items(value)
            elif key in ("optimizer_states", "lr_schedulers", "callbacks"):
                value = tree_map_only(np.generic, np.generic.item, value)
            checkpoint[key] = value if key in _FREE_OF_TEXT else redacted(value)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as file:
            try:
                torch.save(checkpoint, file)
            except RuntimeError as error:
                # torch hides a failed write behind its failure to close the archive.
                cause = error.__context__
                raise cause if isinstance(cause, OSError) else error from None

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> Any:
        loaded, self._loaded = self._loaded, None
        return loaded


def load_checkpoint(path: Path) -> dict[str, Any]:
    """Return a checkpoint that tsa-train wrote. Refuse one that is damaged or unsafe."""
    advice = "Restore it from a copy, or delete it to resume from the start."
    try:
        # torch does not check the archive's sums, and would load damaged weights.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum is wrong")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise InputError(f"There is no checkpoint at {path}.") from None
    except pickle.UnpicklingError:
        raise InputError(
            f"The checkpoint {path} is unsafe: it holds more than tensors and plain values, so "
            f"opening it could run code. It was not loaded. {advice}"
        ) from None
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged ({error}). {advice}") from None
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get(RUN_STATE), dict):
        raise InputError(f"The checkpoint {path} was not written by tsa-train. {advice}")
    if (found := checkpoint[RUN_STATE].get("format")) != layout.FORMAT:
        raise InputError(f"The checkpoint {path} has format {found}. Upgrade tsa to read it.")
    return {k: x if k in _FREE_OF_TEXT else unredacted(x) for k, x in checkpoint.items()}


def plain_items(values: dict[str, Any]) -> dict[str, Any]:
    """Return the items that `weights_only=True` can load."""
    return {k: x for k, x in values.items() if all(type(leaf) in _PLAIN for leaf in tree_leaves(x))}


def check_same_data(checkpoint: dict[str, Any], source: Any) -> None:
    if checkpoint[RUN_STATE]["data_fingerprint"] != source.fingerprint():
        raise InputError(
            "The data has changed since the run's checkpoint. Restore it, or start a new run."
        )


def apply_batch_size(checkpoint: dict[str, Any], config: Config) -> None:
    """Let a constant schedule resume at the config's size, which its saved state would undo."""
    size = config.schedule.get("n") or 0
    for state in checkpoint.get("callbacks", {}).values() if size else ():
        if isinstance(state, dict) and state.get("schedule_class") == "Constant":
            saved = state["schedule"]
            if saved["n0"] != size:
                saved.update(n0=size, batch_size=min(size, saved["largest_batch"]))
