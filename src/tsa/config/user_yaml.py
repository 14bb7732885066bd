"""Reads users' YAML files: in any encoding, within limits, and before the packaged ones."""

import re
from contextlib import suppress
from importlib.resources import files
from itertools import chain, islice
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tsa.errors import InputError
from tsa.files.text import read_text
from tsa.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_NODES

_EXTENSIONS = (".yaml", ".yml")


def install(config_dir: str | None) -> None:
    """Have Hydra read files through this module, and look in `config_dir` first."""

    class UsersFolderFirst(SearchPathPlugin):
        def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
            path = f"file://{Path(str(config_dir)).resolve()}"
            search_path.prepend("user", path, SearchPathQuery(provider="main"))

    plugins = Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
    if config_dir is not None:
        plugins.register(UsersFolderFirst)


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's registry accepts a second source for file:// only under the same class name."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        if provider.startswith("hydra.searchpath"):
            self._refuse_hidden_files()

    def load_config(self, config_path: str) -> ConfigResult:
        text, config = load_yaml(self._file(config_path))
        # Hydra stops looking for `# @package` at a document marker.
        header = self._get_header_dict(re.sub(r"(?m)^(---|%YAML.*)", "", text))
        return ConfigResult(self.provider, f"file://{self.path}", config, header)

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def _file(self, config_path: str) -> Path:
        """Return the config's file. Hydra itself knows only .yaml."""
        if config_path.endswith(_EXTENSIONS):
            return Path(self.path, config_path)
        paths = [Path(self.path, config_path + extension) for extension in _EXTENSIONS]
        found = [path for path in paths if path.is_file()]
        if len(found) > 1 and found[0].read_bytes() != found[1].read_bytes():
            raise InputError(f"{found[0]} and {found[1].name} have one name. Remove one of them.")
        return (found or paths)[0]

    def _refuse_hidden_files(self) -> None:
        for path in (path for e in _EXTENSIONS for path in Path(self.path).glob(f"*/*{e}")):
            packaged = files("tsa.conf") / path.parent.name / f"{path.stem}.yaml"
            if packaged.is_file() and packaged.read_bytes() != path.read_bytes():
                raise InputError(
                    f"{path} has the name of a packaged config, which hydra.searchpath would use "
                    "in its place. Rename it, or give its folder as --config-dir."
                )


def load_yaml(path: Path) -> tuple[str, DictConfig]:
    """Return a file's text and its parsed content."""
    if path.is_file() and path.stat().st_size > MAX_YAML_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_YAML_BYTES:,} bytes for a config.")
    text = read_text(path)
    try:
        _check_size(text, path)
        return text, OmegaConf.create(text)  # type: ignore[return-value]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " Use spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{path}, line {line}: {error.problem}.{hint}") from None
    except InputError:
        raise
    except (yaml.YAMLError, OmegaConfBaseException, ValueError) as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}") from None


def _check_size(text: str, path: Path) -> None:
    """Count the nodes level by level, since a few lines of aliases can expand to billions."""
    with suppress(RecursionError):
        root = yaml.compose(text, yaml.SafeLoader)
        if not isinstance(root, yaml.MappingNode | None):
            raise InputError(f"{path} must hold lines of `key: value`.")
        level, room = [root] if root else [], MAX_YAML_NODES
        for _ in range(MAX_YAML_DEPTH + 1):
            level = list(islice(chain.from_iterable(map(_children, level)), room))
            room -= len(level)
            if not level and room:
                return
    raise InputError(
        f"{path} is over the limits for a config: {MAX_YAML_DEPTH} levels of nesting, and "
        f"{MAX_YAML_NODES:,} values with aliases expanded."
    )


def _children(node: yaml.Node) -> Any:
    if isinstance(node, yaml.MappingNode):
        return chain.from_iterable(node.value)
    return node.value if isinstance(node, yaml.SequenceNode) else ()
