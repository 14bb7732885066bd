"""Opens a user's file as the bytes that it holds, be it compressed or alone in an archive."""

import bz2
import gzip
import io
import lzma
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
