"""Digests of the user's own files that a config uses. Nothing is imported to find them."""

import ast
import hashlib
import importlib.util
import os
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_END_BYTES = 2**24
"""How much of each end of a large file is read."""
_WITH_FILES = ("data", "model", "schedule")
_when_imported: dict[Path, tuple[str, list[str]]] = {}


def own_file_digests(values: dict[str, Any]) -> dict[str, str]:
    """The Python files behind each `_target_`, all that they import, and the files given to them.

    Installed packages are left out.
    """
    digests = {}
    pending = list(_targets({key: node for key, node in values.items() if key != "logger"}))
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
            named = (text for text in _strings(node) if os.path.isfile(text))  # noqa: PTH113
            digests |= {text: _content_digest(Path(text)) for text in named}
    return digests


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and isinstance(node.get("_target_"), str):
        yield node["_target_"].replace(":", ".")
    for child in _children(node):
        yield from _targets(child)


def _strings(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    for child in _children(node):
        yield from _strings(child)


def _children(node: Any) -> list[Any]:
    return list(node.values()) if isinstance(node, dict) else node if isinstance(node, list) else []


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
