"""Runs a Hydra application, with errors that name the cause and the valid choices."""

import argparse
import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException

from tsa.cli.agent_words import OVERRIDE, as_overrides
from tsa.cli.plain_errors import plain_errors
from tsa.cli.typed_words import as_typed
from tsa.config import loader, user_yaml
from tsa.config.checking import offer
from tsa.config.composed import overridden_keys
from tsa.config.defaults import top_level_keys
from tsa.errors import InputError
from tsa.launch import signals, sweep
from tsa.runs.environment import refuse_plain_secret

_OPEN_GROUPS = ("data", "model", "schedule", "optimizer", "lr_schedule", "logger")


def run_hydra_command(application: Callable[[], Any]) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("-c")
    config_dir = parser.parse_known_args()[0].config_dir
    with plain_errors():
        signals.handle_with(signals.stop_at_once)
        user_yaml.install(config_dir)
        loader.install()
        sweep.register_resolver()
        # Or Hydra would print errors itself, with a traceback.
        os.environ["HYDRA_FULL_ERROR"] = "1"
        try:
            if "-sc" not in sys.argv and "--shell-completion" not in sys.argv:
                _rewrite_command()
            application()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(_explain(error)) from error
        except RecursionError as error:
            raise InputError("The config is nested too deeply, or refers to itself.") from error
        except BrokenExecutor:
            sys.exit(
                "A job was killed, most likely for lack of memory, and joblib ended the others. "
                "Launch the sweep again to go on, with a lower hydra.launcher.n_jobs."
            )


def _rewrite_command() -> None:
    words = as_overrides(sys.argv[1:])
    # Hydra takes overrides only in one unbroken row, and people put -m between them.
    overrides = [word for word in words if OVERRIDE.match(word)]
    flags = [word for word in words if word not in overrides]
    for key, override in zip(overridden_keys(overrides), overrides, strict=True):
        refuse_plain_secret(key, override.partition("=")[2] or None)
    is_sweep = bool({"-m", "--multirun"} & set(flags))
    is_resumed = any(re.match(r"\+*resume=(?!null$)", word) for word in overrides)
    is_packaged = not any(flag.startswith(("-cn", "--config-name")) for flag in flags)
    overrides = [_with_right_plus(word, is_resumed, is_packaged) for word in overrides]
    sys.argv[1:] = [as_typed(word, is_sweep) for word in overrides] + flags


def _with_right_plus(override: str, is_resumed: bool, is_packaged: bool) -> str:
    """Return `override` with the + or ++ that Hydra needs, whichever the user typed.

    A resumed run needs ++, since it has keys, such as data.path, that the default config lacks.
    """
    bare = override.lstrip("+")
    section, mark = re.match(r"(\w*)(.?)", bare).groups()  # type: ignore[union-attr]
    if section not in top_level_keys() or mark not in (".", "="):
        return override
    if mark == "=":
        # Another primary config may lack the key or the group.
        return bare if is_packaged and not bare.startswith(f"{section}={{") else override
    if section in ("trainer", "callbacks"):
        return override if override != bare else f"++{bare}"
    is_open = is_resumed and section in _OPEN_GROUPS
    return f"++{bare}" if is_open or override != bare else override


def _explain(error: Exception) -> str:
    message = str(error)
    if getattr(error, "missing_cfg_file", None) == "hydra/sweeper/optuna":
        return "A search needs Optuna's sweeper: pip install 'hydra-optuna-sweeper>=1.3'"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        folder, _, name = error.missing_cfg_file.rpartition("/")
        # For a folder inside a group, such as schedule/fixed, Hydra lists the group's options.
        inner = files("tsa.conf") / folder
        is_inner = "/" in folder and inner.is_dir()
        names = [Path(file.name).stem for file in inner.iterdir()] if is_inner else error.options
        return f"There is no {folder} named {name}. {offer(name, names, 'names')}"
    if isinstance(error, MissingConfigException):
        return message.partition("\n\nConfig search path")[0].strip()
    return f"{message}\n{error.__cause__}" if error.__cause__ else message
