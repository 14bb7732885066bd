"""Runs a Hydra application, with errors that name the cause and the valid choices."""

import argparse
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from hydra import compose, initialize_config_module
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsa.cli.plain_errors import plain_errors
from tsa.cli.typed_words import as_typed
from tsa.config import user_yaml
from tsa.config.checking import offer
from tsa.config.composed import overridden_keys
from tsa.config.secrets import is_secret
from tsa.errors import InputError, ProcessFailed
from tsa.launch import signals, sweep

# Groups that leave no key of their own in the config.
_PRESETS = ("experiment", "case", "debug", "hparams_search")


def run_hydra_command(application: Callable[[], Any]) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("-c")
    config_dir = parser.parse_known_args()[0].config_dir
    # Hydra takes overrides only in one unbroken row, and people put -m between them.
    overrides = [word for word in sys.argv[1:] if re.match(r"~|[^-][^=]*=", word)]
    with plain_errors():
        signals.handle_with(signals.stop_at_once)
        for key, override in zip(overridden_keys(overrides), overrides, strict=True):
            is_secret(key, override.partition("=")[2] or None)
        user_yaml.install(config_dir)
        sweep.register_resolver()
        # Or Hydra would print errors itself, with a traceback.
        os.environ["HYDRA_FULL_ERROR"] = "1"
        try:
            if "-sc" not in sys.argv and "--shell-completion" not in sys.argv:
                _rewrite_command(overrides)
            application()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(_explain(error, overrides)) from error
        except RecursionError as error:
            raise InputError("The config is nested too deeply, or refers to itself.") from error
        except RuntimeError as error:
            if type(error).__name__ != "UncompletedJobError":
                raise
            raise ProcessFailed(
                f"A job was stopped and not requeued. Launch the sweep again to go on.\n{error}"
            ) from error


def _rewrite_command(overrides: list[str]) -> None:
    flags = [word for word in sys.argv[1:] if word not in overrides]
    is_sweep = bool({"-m", "--multirun"} & set(flags))
    sys.argv[1:] = [as_typed(o, is_sweep) for o in _with_forgiving_plus(overrides)] + flags


def _with_forgiving_plus(overrides: list[str]) -> list[str]:
    """A + adds a key to a group's option whether or not that has it by now.

    A resumed run needs no +, as it has keys, such as data.path, that the default config lacks.
    """
    is_resumed = any(o.startswith("resume=") and o != "resume=null" for o in overrides)
    plus = r"^\+*" if is_resumed else r"^\++"
    groups = "data|model|schedule|optimizer|lr_schedule|logger"
    return [re.sub(rf"{plus}(?=({groups})\.)", "++", o) for o in overrides]


def _explain(error: Exception, overrides: list[str]) -> str:
    message = str(error)
    if getattr(error, "missing_cfg_file", None) == "hydra/sweeper/optuna":
        return "A search needs Optuna's sweeper: pip install 'hydra-optuna-sweeper>=1.3'"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"There is no {group} named {name}. {offer(name, error.options, 'names')}"
    if unknown := re.match(r"Could not override '([\w.]+)'", message):
        return _explain_unknown_key(unknown[1], overrides) or message
    if isinstance(error, MissingConfigException):
        return message.partition("\n\nConfig search path")[0].strip()
    return f"{message}\n{error.__cause__}" if error.__cause__ else message


def _explain_unknown_key(key: str, overrides: list[str]) -> str | None:
    with initialize_config_module("tsa.conf", version_base="1.3"):
        groups = {*compose("train"), *_PRESETS}
        chosen = [o for o in overrides if o.partition("=")[0] in groups and "," not in o]
        try:
            node: Any = OmegaConf.to_container(compose("train", chosen))
        except HydraException:
            return None
    node.update(dict.fromkeys(_PRESETS))
    path = key.split(".")
    for depth, name in enumerate(path):
        if not isinstance(node, dict) or name not in node:
            prefix = "".join(f"{section}." for section in path[:depth])
            valid = [f"{prefix}{known}" for known in node] if isinstance(node, dict) else []
            owner = f" with {path[0]}={node['name']}" if valid and "name" in node else ""
            return f"There is no key {key}{owner}. {offer(key, valid)}" if valid else None
        node = node[name]
    return None
