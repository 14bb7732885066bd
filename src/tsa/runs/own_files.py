"""The record, in a run folder, of which version of the user's own files made the run."""

import json
from contextlib import suppress
from pathlib import Path

from tsa.runs import layout
from tsa.runs.atomic import write_whole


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
