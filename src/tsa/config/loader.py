"""Hydra's config loader, with clearer errors and each job of a sweep checked on its own."""

import re
from typing import Any

from hydra._internal import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tsa.config.checking import offer
from tsa.config.composed import overridden_keys
from tsa.config.defaults import PRESETS
from tsa.errors import InputError

_NO_SUCH_KEY = re.compile(r"Could not (?:override|delete from config\.) '([\w./@]+)'")


def install() -> None:
    vars(hydra)["ConfigLoaderImpl"] = JobConfigLoader


class JobConfigLoader(ConfigLoaderImpl):
    """Hydra first composes a sweep with each swept group at its default, which no job may use."""

    def load_configuration(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
    ) -> DictConfig:
        try:
            return super().load_configuration(config_name, overrides, run_mode, **options)
        except ValueError as error:
            if not str(error).startswith("Config group override must be"):
                raise
            raise InputError("A group takes the name of an option, as in model=mlp.") from error
        except ConfigCompositionException as error:
            if run_mode is RunMode.RUN and "--multirun" in str(error):
                # Hydra takes a preset that fails to compose for a single run, and blames the
                # command's lists. Composing it as a sweep raises the real error, if there is one.
                self.load_configuration(config_name, overrides, RunMode.MULTIRUN, **options)
            keys, found = overridden_keys(overrides), _NO_SUCH_KEY.match(str(error))
            if not found or found[1] not in keys or _is_hydras(found[1]):
                raise
            key = found[1]
            others = [word for word, name in zip(overrides, keys, strict=True) if name != key]
            if run_mode is RunMode.MULTIRUN:
                # The sweep's folder may be named after the value.
                others += [f"++{o}" for o in overrides if "." in key and o.startswith(f"{key}=")]
            config = self.load_configuration(config_name, others, run_mode, **options)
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
