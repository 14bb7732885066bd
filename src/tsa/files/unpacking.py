"""Listing of folders, and opening of compressed files and archives."""

import lzma
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

from tsa.errors import InputError

_ARCHIVES = tuple(suffix for _, suffixes, _ in shutil.get_unpack_formats() for suffix in suffixes)
# zipfile raises RuntimeError for an archive with a password.
_DAMAGE = (EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, tarfile.TarError)
_SYSTEM_FILES = (".", "__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


class NotText(InputError):
    """A file of another kind, such as a picture or an archive of several files."""


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """Open a file, or the only file in an archive. Its suffix tells how it is compressed."""
    import fsspec

    with _reading(path), ExitStack() as stack:
        if path.name.endswith(_ARCHIVES):
            unpack(path, folder := Path(stack.enter_context(TemporaryDirectory(prefix="tsa-"))))
            files = [Path(file) for file in files_under(folder)]
            if len(files) != 1:
                names = ", ".join(file.name for file in files[:5])
                raise NotText(f"{path} is an archive of {len(files):,} files ({names}). Unpack it.")
            path = files[0]
        yield stack.enter_context(fsspec.filesystem("file").open(str(path), compression="infer"))


def unpack(archive: Path, folder: Path) -> None:
    """Unpack a zip or tar archive. Nothing is written outside `folder`."""
    with _reading(archive):
        options = {} if archive.suffix == ".zip" else {"filter": "data"}
        shutil.unpack_archive(archive, folder, **options)  # type: ignore[arg-type]


def entries(folder: os.PathLike[str]) -> list[os.DirEntry[str]]:
    """Return a folder's entries sorted by name, without hidden and system files."""
    with _reading(Path(folder)), os.scandir(folder) as found:
        shown = (entry for entry in found if not entry.name.startswith(_SYSTEM_FILES))
        return sorted(shown, key=lambda entry: entry.name)


def files_under(folder: os.PathLike[str], parents: tuple[Path, ...] = ()) -> Iterator[str]:
    """Yield the files at any depth, and skip a link that leads back to one of `parents`."""
    if (real := Path(folder).resolve()) not in parents:
        for entry in entries(folder):
            yield from files_under(entry, (*parents, real)) if entry.is_dir() else [entry.path]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        path.stat()
        yield
    except FileNotFoundError:
        raise InputError(f"There is no file or folder {path}.") from None
    except (OSError, *_DAMAGE) as error:
        # The decompressors raise OSError too, but with no error number.
        reason = getattr(error, "strerror", None) or f"it is truncated or damaged ({error})"
        raise InputError(f"Cannot read {path}: {reason}.") from None
