"""Lists a user's folders, without what operating systems and tools leave behind."""

import os
from collections.abc import Iterator
from pathlib import Path

from tsa.unpacking import is_litter


def absolute(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().absolute()


def entries(folder: os.PathLike[str]) -> list[os.DirEntry[str]]:
    """In the order of their names."""
    with os.scandir(folder) as found:
        return sorted((entry for entry in found if not is_litter(entry.name)), key=lambda e: e.name)


def files_under(folder: os.PathLike[str], above: tuple[Path, ...] = ()) -> Iterator[str]:
    """The files at any depth."""
    real = Path(folder).resolve()
    # A link may lead back to a folder above it.
    if real in above:
        return
    for entry in entries(folder):
        if entry.is_dir():
            yield from files_under(entry, (*above, real))
        else:
            yield entry.path
