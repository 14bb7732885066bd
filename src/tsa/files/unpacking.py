"""Lists a user's folders and opens their files, be they compressed or in an archive."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from tsa.errors import InputError

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip,
    **{b"BZh%d" % level: bz2 for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma,
}
ZIP = b"PK\x03\x04"
DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


class NotText(InputError):
    """A file of another kind, such as a picture or an archive of several files."""


def is_litter(name: str) -> bool:
    """Whether a file or folder is one that operating systems and tools leave behind."""
    return name.startswith((".", "__MACOSX", "@eaDir")) or name in ("Thumbs.db", "desktop.ini")


def shows_in_archive(name: str) -> bool:
    return not any(map(is_litter, PurePosixPath(name).parts))


@contextmanager
def unpacked(path: Path) -> Iterator[io.BufferedReader]:
    """The kind of file is known by its content, and not by its name."""
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb"))
            if stream.peek(4).startswith(ZIP):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                name = _only(path, [name for name in archive.namelist() if name[-1:] != "/"])
                stream = io.BufferedReader(_member(path, archive, name))
            for magic, module in _DECOMPRESSORS.items():
                if stream.peek(len(magic)).startswith(magic):
                    stream = io.BufferedReader(stack.enter_context(module.open(stream)))
                    break
            if stream.peek(512)[257:263] in (b"ustar\0", b"ustar "):
                tar = stack.enter_context(tarfile.open(fileobj=stream))
                stream = tar.extractfile(_only(path, [m.name for m in tar if m.isfile()]))
            yield stream
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except (*DAMAGE, UnicodeError) as error:
        # The decompressors raise OSError too, but with no error number.
        if isinstance(error, OSError) and error.errno is not None:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


def unpack_into(folder: Path, path: Path) -> None:
    """The files of a zip or tar archive. Links, litter and names with `..` are left out."""
    try:
        with ExitStack() as stack:
            if zipfile.is_zipfile(path):
                zipped = stack.enter_context(zipfile.ZipFile(path))
                sizes = {m.filename: m.file_size for m in zipped.infolist() if not m.is_dir()}
                opened: Any = partial(_member, path, zipped)
            elif tarfile.is_tarfile(path):
                tar = stack.enter_context(tarfile.open(path))
                members = {member.name: member for member in tar if member.isfile()}
                sizes = {name: member.size for name, member in members.items()}
                opened = lambda name: tar.extractfile(members[name])  # noqa: E731
            else:
                raise InputError(f"{path} is neither a folder nor a whole zip or tar archive.")
            if (size := sum(sizes.values())) > shutil.disk_usage(folder).free:
                raise InputError(
                    f"{path} holds {size / 1e9:.3g} GB, for which {folder.parent} has no room. "
                    "Unpack it elsewhere, and name the folder."
                )
            for name in sizes:
                if shows_in_archive(inside := name.replace("\\", "/").lstrip("/")):
                    (folder / inside).parent.mkdir(parents=True, exist_ok=True)
                    with opened(name) as stored, (folder / inside).open("wb") as file:
                        shutil.copyfileobj(stored, file)
    except DAMAGE as error:
        raise InputError(f"Cannot unpack {path} ({error}).") from None


def _only(path: Path, names: list[str]) -> str:
    shown = [name for name in names if shows_in_archive(name)]
    if len(shown) != 1:
        some = ", ".join(shown[:5]) + ", …" * (len(shown) > 5)
        raise NotText(
            f"{path} is an archive of {len(shown):,} files ({some}). Unpack it, and name the one "
            "to read."
        )
    return shown[0]


def _member(path: Path, archive: zipfile.ZipFile, name: str) -> Any:
    try:
        return archive.open(name)
    # It has a password, or a compression that Python lacks.
    except RuntimeError as error:
        raise InputError(f"Cannot open the archive {path} ({error}). Unpack it.") from None


def absolute(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().absolute()


def entries(folder: os.PathLike[str]) -> list[os.DirEntry[str]]:
    """In the order of their names."""
    try:
        with os.scandir(folder) as found:
            return sorted((e for e in found if not is_litter(e.name)), key=lambda e: e.name)
    except OSError as error:
        raise InputError(f"Cannot list the folder {error.filename}: {error.strerror}.") from None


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
