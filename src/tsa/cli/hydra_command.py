"""Runs a Hydra application, with errors that name the cause and the valid choices."""

import argparse
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsa.cli.plain_errors import plain_errors
from tsa.config import user_yaml
from tsa.config.checking import offer
from tsa.config.composed import overridden_keys
from tsa.config.secrets import is_secret
from tsa.errors import InputError
from tsa.launch import sweep
from tsa.training import signals

# Groups that leave no key of their own in the config.
_PRESETS = ("experiment", "case")
_PATH_KEYS = (
    "resume",
    "data.path",
    "data.test_path",
    "data.root",
    "hydra.run.dir",
    "hydra.sweep.dir",
)


def run_hydra_command(application: Callable[[], Any]) -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("-c")
    config_dir = parser.parse_known_args()[0].config_dir
    # Hydra takes overrides only in one unbroken row, and people put -m between them.
    overrides = [word for word in sys.argv[1:] if re.match(r"~|[^-][^=]*=", word)]
    if "-sc" not in sys.argv and "--shell-completion" not in sys.argv:
        flags = [word for word in sys.argv[1:] if word not in overrides]
        is_sweep = bool({"-m", "--multirun"} & set(flags))
        sys.argv[1:] = [_quote_path(o, is_sweep) for o in _fit_for_resuming(overrides)] + flags
    with plain_errors():
        signals.handle_with(signals.stop_at_once)
        for key, override in zip(overridden_keys(overrides), overrides, strict=True):
            is_secret(key, override.partition("=")[2] or None)
        user_yaml.install(config_dir)
        sweep.register_resolver()
        # Or Hydra would print errors itself, with a traceback.
        os.environ["HYDRA_FULL_ERROR"] = "1"
        try:
            application()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(_explain(error, overrides)) from error
        except RecursionError as error:
            raise InputError("The config is nested too deeply, or refers to itself.") from error


def _quote_path(override: str, is_sweep: bool) -> str:
    """Hydra's grammar refuses the = in a sweep job's folder, and much else that paths hold."""
    key, _, value = override.partition("=")
    if (
        key.lstrip("+") not in _PATH_KEYS
        or value in ("", "null")
        or re.search(r"['\"]|\$\{", value)
    ):
        return override
    is_several = is_sweep and not key.startswith("hydra.") and not Path(value).exists()
    return f"{key}=" + ",".join(
        f"'{path}'" for path in (value.split(",") if is_several else [value])
    )


def _fit_for_resuming(overrides: list[str]) -> list[str]:
    """A resumed run has keys, such as data.path, that the default config lacks."""
    if all(not o.startswith("resume=") or o == "resume=null" for o in overrides):
        return overrides
    return [re.sub(r"^\+*(?=(data|model|schedule|optimizer|logger)\.)", "++", o) for o in overrides]


def _explain(error: Exception, overrides: list[str]) -> str:
    message = str(error)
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
