"""Which version of the user's own files made a run: their digests, and the record of those.

Nothing is imported to find the files.
"""

import ast
import hashlib
import importlib.util
import json
import os
import sys
import sysconfig
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tsa.runs import layout
from tsa.runs.atomic import write_whole
from tsa.runs.reader import Run

_END_BYTES = 2**24
"""How much of each end of a large file is read."""
_WITH_FILES = ("data", "model", "schedule")
_when_imported: dict[Path, tuple[str, list[str]]] = {}


def read_own_files(folder: Path) -> dict[str, list[str]]:
    """Each file's digests: one, or more if the run was resumed after an edit."""
    with suppress(OSError, ValueError, AttributeError, TypeError, RecursionError):
        record = json.loads((folder / layout.OWN_FILES).read_bytes())
        return {name: list(map(str, digests)) for name, digests in record.items() if digests}
    return {}


def changed_files(folder: Path, digests: dict[str, str]) -> list[str]:
    """The files that are no longer as they were when the run last went on."""
    record = read_own_files(folder)
    return [
        name for name in sorted(record) if digests.get(name, record[name][-1]) != record[name][-1]
    ]


def record_own_files(folder: Path, digests: dict[str, str]) -> None:
    record = read_own_files(folder)
    news = {name: new for name, new in digests.items() if record.get(name, [])[-1:] != [new]}
    if news:
        record |= {name: [*record.get(name, []), new] for name, new in news.items()}
        write_whole(folder / layout.OWN_FILES, json.dumps(record, indent=2).encode() + b"\n")


def by_version(runs: Sequence[Run]) -> dict[str | None, list[Run]]:
    """`runs` under a short digest of their files, or all under None if none is known to differ."""
    groups: dict[str | None, list[Run]] = defaultdict(list)
    for run in runs:
        record = read_own_files(run.folder)
        digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:6]
        groups[digest if record else "unknown"].append(run)
    return groups if len(groups.keys() - {"unknown"}) > 1 else {None: list(runs)}


def edited_files(runs: Sequence[Run]) -> list[str]:
    """The files of which `runs` used more than one version."""
    versions = defaultdict(set)
    for run in runs:
        for name, digests in read_own_files(run.folder).items():
            versions[name].update(digests)
    return sorted(name for name, digests in versions.items() if len(digests) > 1)


def own_file_digests(values: dict[str, Any]) -> dict[str, str]:
    """The Python files behind each `_target_`, all that they import, and the files given to them.

    Installed packages are left out.
    """
    digests = {}
    pending = _targets({key: node for key, node in values.items() if key != "logger"})
    while pending:
        for module, path in _source_files(pending.pop()):
            is_package = path.name == "__init__.py"
            name = module.replace(".", "/") + ("/__init__.py" if is_package else ".py")
            if name not in digests:
                # A process goes on running the code that it imported, whatever is edited since.
                if module not in sys.modules or path not in _when_imported:
                    package = module if is_package else module.rpartition(".")[0]
                    _when_imported[path] = _read_source(path, package)
                digests[name], imports = _when_imported[path]
                pending += imports
    for group in _WITH_FILES:
        node = values.get(group)
        if any(not target.startswith("tsa.") for target in _targets(node)):
            named = (text for _, text in _strings(node) if os.path.isfile(text))  # noqa: PTH113
            digests |= {text: _content_digest(Path(text)) for text in named}
    return digests


def _strings(node: Any, key: Any = None) -> Iterator[tuple[Any, str]]:
    """Each string at any depth, after the key that it stands under."""
    if isinstance(node, str):
        yield key, node
    elif isinstance(node, dict | list):
        for name, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _strings(child, name)


def _targets(node: Any) -> list[str]:
    return [text.replace(":", ".") for key, text in _strings(node) if key == "_target_"]


def _source_files(dotted: str) -> Iterator[tuple[str, Path]]:
    """Each module on the way to a dotted name, and its file."""
    parts = dotted.split(".")
    folders = _homes(parts[0])
    for depth, part in enumerate(parts, start=1):
        files = [f / name for f in folders for name in (f"{part}/__init__.py", f"{part}.py")]
        if found := next(filter(os.path.isfile, files), None):
            yield ".".join(parts[:depth]), found
        folders = [folder / part for folder in folders]


def _homes(top: str) -> list[Path]:
    """The folders that hold a top-level module, if it is the user's own."""
    if top == "tsa" or top in sys.stdlib_module_names or not top.isidentifier():
        return []
    homes = [Path.cwd()]
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top):
            places = spec.submodule_search_locations or [str(spec.origin)]
            homes = [Path(place).parent for place in places]
    installed = {Path(sysconfig.get_path(name)).name for name in ("purelib", "platlib")}
    return [home for home in homes if not {*installed, "dist-packages"} & set(home.parts)]


def _read_source(path: Path, package: str) -> tuple[str, list[str]]:
    """A digest that comments and layout do not change, and the names that the file imports."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return _content_digest(path), []
    imports = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                imports += [f"{base}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = node.body[ast.get_docstring(node) is not None :]
    text = ast.unparse(tree)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12], imports


def _content_digest(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        digest = hashlib.sha256(b"%d " % size + file.read(_END_BYTES))
        file.seek(max(file.tell(), size - _END_BYTES))
        digest.update(file.read())
    return digest.hexdigest()[:12]
