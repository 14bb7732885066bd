"""Hydra's config loader, made to check each job of a sweep against that job's own config."""

import re
from typing import Any

from hydra._internal import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tsa.config.asked_keys import PRESETS
from tsa.config.checking import offer
from tsa.config.composed import overridden_keys
from tsa.errors import InputError

_NO_SUCH_KEY = re.compile(r"Could not (?:override|delete from config\.) '([\w./@]+)'")


def install() -> None:
    vars(hydra)["ConfigLoaderImpl"] = JobConfigLoader


class JobConfigLoader(ConfigLoaderImpl):
    """Hydra first composes a sweep with each swept group at its default, which no job may use."""

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        *args: Any,
        **kwargs: Any,
    ) -> DictConfig:
        try:
            return super().load_configuration(config_name, overrides, run_mode, *args, **kwargs)
        except ValueError as error:
            if not str(error).startswith("Config group override must be"):
                raise
            raise InputError("A group takes the name of an option, as in model=mlp.") from error
        except ConfigCompositionException as error:
            keys, found = overridden_keys(overrides), _NO_SUCH_KEY.match(str(error))
            if not found or found[1] not in keys or _is_hydras(found[1]):
                raise
            key = found[1]
            others = [word for word, own in zip(overrides, keys, strict=True) if own != key]
            if run_mode is RunMode.MULTIRUN:
                # The sweep's folder may be named after the value.
                others += [f"++{o}" for o in overrides if "." in key and o.startswith(f"{key}=")]
            config = self.load_configuration(config_name, others, run_mode, *args, **kwargs)
            if run_mode is RunMode.RUN:
                raise InputError(_why_unknown(key, config) or str(error)) from error
        config.hydra.overrides.task = [word for word in overrides if not _is_hydras(word)]
        return config


def _is_hydras(word: str) -> bool:
    return word.lstrip("+~").startswith(("hydra.", "hydra/"))


def _why_unknown(key: str, config: DictConfig) -> str | None:
    values: Any = OmegaConf.to_container(config)
    del values["hydra"]
    node, path = {**values, **dict.fromkeys(PRESETS)}, key.split(".")
    for depth, name in enumerate(path):
        if not isinstance(node, dict) or not node:
            break
        if name not in node:
            valid = [".".join([*path[:depth], str(known)]) for known in node]
            option = config.hydra.runtime.choices.get(path[0]) if depth else None
            owner = f" with {path[0]}={option}" if option else ""
            return f"There is no key {key}{owner}. {offer(key, valid)}"
        node = node[name]
    return None
