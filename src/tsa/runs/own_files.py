"""Records which version of the user's files made a run. Nothing is imported to find them."""

import ast
import hashlib
import importlib.util
import json
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from tsa.runs import layout
from tsa.runs.atomic import write_whole
from tsa.runs.environment import environment_digests, with_environment
from tsa.runs.reader import Run
from tsa.runs.redaction import redacted

_when_imported: dict[Path, tuple[str, list[str]]] = {}


def read_own_files(folder: Path) -> dict[str, list[str]]:
    """Return each file's digests: one, or more if the run was resumed after an edit."""
    with suppress(OSError, ValueError, AttributeError, TypeError, RecursionError):
        record = json.loads((folder / layout.OWN_FILES).read_bytes())
        return {name: list(map(str, digests)) for name, digests in record.items() if digests}
    return {}


def changed_files(folder: Path, digests: dict[str, str]) -> list[str]:
    """Return the files that have changed or gone since the run last trained. They may move."""
    last = {name: versions[-1] for name, versions in sorted(read_own_files(folder).items())}
    moved = {name: digest for name, digest in last.items() if digest in digests.values()}
    return [name for name in last if (moved | digests).get(name) != last[name]]


@contextmanager
def recording_own_files(folder: Path, values: dict[str, Any]) -> Iterator[None]:
    """Record the files' versions for a run, and take that back if it then takes no step."""
    record, metrics = folder / layout.OWN_FILES, folder / layout.METRICS
    if not (folder / layout.CHECKPOINT).exists():
        record.unlink(missing_ok=True)
    digests, before = own_file_digests(values), read_own_files(folder)
    if files := [name for name in changed_files(folder, digests) if name in digests]:
        print(f"Warning: {', '.join(files)} changed since this run last ran.", file=sys.stderr)
    size = metrics.exists() and metrics.stat().st_size
    record_own_files(folder, digests)
    try:
        yield
    finally:
        if size == (metrics.exists() and metrics.stat().st_size):
            record.unlink(missing_ok=True)
            if before:
                write_whole(record, json.dumps(before, indent=2).encode() + b"\n")


def record_own_files(folder: Path, digests: dict[str, str]) -> None:
    record = read_own_files(folder)
    news = {name: new for name, new in digests.items() if record.get(name, [])[-1:] != [new]}
    if news:
        record |= {name: [*record.get(name, []), new] for name, new in news.items()}
        write_whole(folder / layout.OWN_FILES, json.dumps(record, indent=2).encode() + b"\n")


def by_version(runs: Sequence[Run]) -> dict[str | None, list[Run]]:
    """Group `runs` by a digest of their files, or all under None if none is known to differ."""
    groups: dict[str | None, list[Run]] = defaultdict(list)
    for run in runs:
        record = read_own_files(run.folder)
        digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:6]
        groups[digest if record else "unknown"].append(run)
    return groups if len(groups.keys() - {"unknown"}) > 1 else {None: list(runs)}


def edited_files(runs: Sequence[Run]) -> list[str]:
    """Return the files of which `runs` used more than one version."""
    versions = defaultdict(set)
    for run in runs:
        for name, digests in read_own_files(run.folder).items():
            versions[name].update(digests)
    return sorted(name for name, digests in versions.items() if len(digests) > 1)


def own_file_digests(values: dict[str, Any]) -> dict[str, str]:
    """Digest the Python files behind each `_target_`, their imports, and the files given to them.

    Installed packages are left out. Environment variables that the config reads are included.
    """
    digests, values = environment_digests(values), with_environment(values)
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
    for group in ("data", "model", "schedule"):
        if names_user_code(node := values.get(group)):
            for _, text in _strings(node):
                digests |= {redacted(n): _content_digest(Path(n)) for n in _named_files(text)}
    return digests


def names_user_code(node: Any) -> bool:
    """Return True if a config node has a `_target_` outside tsa, at any depth."""
    return any(not target.startswith("tsa.") for target in _targets(node))


def _named_files(text: str) -> Iterator[str]:
    """Return the file that `text` names, or those of the Hugging Face model that it names."""
    # Unlike `Path`'s methods, `os.path.isfile` takes any text, however long.
    is_model = text and os.path.isfile(f"{text}/config.json")  # noqa: PTH113
    return filter(os.path.isfile, map(str, Path(text).iterdir()) if is_model else [text])


def _strings(node: Any, key: Any = None) -> Iterator[tuple[Any, str]]:
    """Yield each string at any depth, after its key."""
    if isinstance(node, str):
        yield key, node
    elif isinstance(node, dict | list):
        for name, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _strings(child, name)


def _targets(node: Any) -> list[str]:
    return [text.replace(":", ".") for key, text in _strings(node) if key == "_target_"]


def _source_files(dotted: str) -> Iterator[tuple[str, Path]]:
    """Yield each module on the way to a dotted name, and its file."""
    parts = dotted.split(".")
    folders = _homes(parts[0])
    for depth, part in enumerate(parts, start=1):
        files = [f / name for f in folders for name in (f"{part}/__init__.py", f"{part}.py")]
        if found := next(filter(os.path.isfile, files), None):
            yield ".".join(parts[:depth]), found
        folders = [folder / part for folder in folders]


def _homes(top: str) -> list[Path]:
    """Return the folders that hold a top-level module, unless it is installed."""
    if top == "tsa" or top in sys.stdlib_module_names or not top.isidentifier():
        return []
    homes = [Path.cwd()]
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(top):
            places = spec.submodule_search_locations or [str(spec.origin)]
            homes = [Path(place).parent for place in places]
    return [home for home in homes if not {"site-packages", "dist-packages"} & set(home.parts)]


def _read_source(path: Path, package: str) -> tuple[str, list[str]]:
    """Return a digest that ignores comments and layout, and the names that the file imports."""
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
    status = path.stat()
    return _read_digest(path.absolute(), status.st_size, status.st_ctime_ns)


@cache
def _read_digest(path: Path, size: int, _changed: int) -> str:
    digest = hashlib.sha256(b"%d " % size)
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:12]
