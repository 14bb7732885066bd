"""Finds the splits and the classes among a user's folders of images. No torch."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import TypeAlias

from tsa.data.classes import folded, listed
from tsa.data.images import SUFFIXES
from tsa.errors import InputError
from tsa.files.unpacking import entries, files_under

Classes: TypeAlias = dict[str, list[str]]
"""The image files of each class."""

# Of several folders for one split, that with the earliest name is taken.
SPLIT_NAMES = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "validate", "dev", "eval", "evaluation"),
    "test": ("test", "testing", "tests", "holdout"),
}


class ImageSplits:
    """The folders under `root`, in one of three layouts: class/, split/class/ or class/split/.

    Attributes:
        train, val, test: empty for a split that is not there.
        notes: which folder is which split, and what was skipped.
    """

    def __init__(self, root: Path) -> None:
        self.notes: list[str] = []
        self._listed: dict[Path, list[str]] = {}
        self.root = self._unwrapped(root)
        found = self._split_folders() or self._splits_within_classes()
        self.train, self.val, self.test = (found.get(split, {}) for split in SPLIT_NAMES)
        if not found:
            self.train = self._classes(self.root)
            self._refuse_splits_as_classes()
        spelled = {folded(name): name for name in self.train}
        self.val, self.test = (self._respelled(split, spelled) for split in (self.val, self.test))
        self._note_skipped(root)

    def _images(self, folder: Path) -> list[str]:
        if folder not in self._listed:
            self._listed[folder] = [file for file in files_under(folder) if _is_image(file)]
        return self._listed[folder]

    def _folders(self, folder: Path) -> list[Path]:
        """Those in `folder` that hold images."""
        return [one for one in _subfolders(folder) if self._images(one)]

    def _unwrapped(self, folder: Path) -> Path:
        """An unpacked archive often has all its content in one more folder."""
        while len(inner := self._folders(folder)) == 1 and self._folders(inner[0]):
            if _split_of(inner[0].name) or inner[0].is_symlink():
                break
            folder = inner[0]
        return folder

    def _classes(self, folder: Path) -> Classes:
        classes = {one.name: self._images(one) for one in self._folders(folder)}
        if classes and (
            bare := [one.name for one in _subfolders(folder) if one.name not in classes]
        ):
            warnings.warn(
                f"In {folder}, no class is made of {listed(bare, 5)}: no image there is of a kind "
                "that can be read, such as PNG, JPEG or TIFF.",
                stacklevel=2,
            )
        return classes

    def _split_folders(self) -> dict[str, Classes]:
        # A folder train/ with images directly in it is a class: the kind that runs on rails.
        nested = [folder for folder in self._folders(self.root) if self._folders(folder)]
        named = _by_split(nested)
        if "train" not in named:
            return {}
        is_plain = named["train"].name.lower() in SPLIT_NAMES["train"]
        others = [one for one in self._folders(self.root) if not _split_of(one.name)]
        if not is_plain and len(named) == 1 and others:
            return {}
        roles = {"train": "training", "val": "validation", "test": "test"}
        self.notes.append(
            f"Folders: {', '.join(f'{named[split].name} for {roles[split]}' for split in named)}."
        )
        return {split: self._classes(self._inside(folder)) for split, folder in named.items()}

    def _inside(self, split: Path) -> Path:
        """seg_train/seg_train/ and train/images/ stand for their one folder."""
        inner = self._folders(split)
        is_wrapper = len(inner) == 1 and inner[0].name in (split.name, "images", "data")
        return inner[0] if is_wrapper and self._folders(inner[0]) else split

    def _splits_within_classes(self) -> dict[str, Classes]:
        named = {one.name: _by_split(self._folders(one)) for one in self._folders(self.root)}
        if not all("train" in splits for splits in named.values()):
            return {}
        if all(len(splits) == 1 for splits in named.values()):
            return {}
        self.notes.append("Folders: each class holds its own splits.")
        return {
            split: {name: self._images(own[split]) for name, own in named.items() if split in own}
            for split in SPLIT_NAMES
        }

    def _refuse_splits_as_classes(self) -> None:
        names = [name for name in self.train if _split_of(name)]
        if len(names) == len(self.train) and len({_split_of(name) for name in names}) > 1:
            raise InputError(
                f"{listed(names, 5)} in {self.root} are splits, and not classes. Give each class "
                f"its own folder within them, as in {self.root / 'train' / 'cat' / '1.png'}."
            )
        inner = {name: {one.name for one in self._folders(self.root / name)} for name in self.train}
        for name in names:
            if inner[name] & self.train.keys() or any(
                inner[name] & inner[o] for o in inner if o != name
            ):
                raise InputError(
                    f"{self.root / name} looks like a split, but no folder beside it is named "
                    "train. Put the training images' class folders in one that is."
                )
        shared = set.intersection(*inner.values()) if len(inner) > 1 else set()
        if len(shared) > 1:
            warnings.warn(
                f"{listed(list(inner), 5)} were taken for classes, but each holds "
                f"{listed(sorted(shared), 5)}. If they are splits, name them train, val and test.",
                stacklevel=2,
            )

    def _respelled(self, split: Classes, spelled: dict[str, str]) -> Classes:
        """test/Cat is the class of train/cat."""
        classes: Classes = {}
        for name, files in split.items():
            known = name if name in self.train else spelled.get(folded(name), name)
            classes.setdefault(known, []).extend(files)
        return classes

    def _note_skipped(self, root: Path) -> None:
        splits = (self.train, self.val, self.test)
        used = {file for split in splits for files in split.values() for file in files}
        unused = [Path(file) for file in files_under(root) if file not in used]
        places = Counter(
            (*file.relative_to(root).parts[:-1], root.name)[0] for file in unused if _is_image(file)
        )
        kinds = Counter(file.suffix.lower() or file.name for file in unused if not _is_image(file))
        for title, counts in (("images outside the classes, in", places), ("other files:", kinds)):
            if named := [f"{name} ({count:,})" for name, count in counts.most_common()]:
                self.notes.append(f"Skipped {title} {listed(named, 5)}.")


def _is_image(file: str | Path) -> bool:
    return Path(file).suffix.lower() in SUFFIXES


def _subfolders(folder: Path) -> list[Path]:
    return [Path(entry.path) for entry in entries(folder) if entry.is_dir()]


def _split_of(name: str) -> str | None:
    """Also of names such as seg_train, Training Data, TestSet and val2017."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    stems = {re.sub(r"(set|data|images)$", "", word.lower()) for word in words}
    splits = [split for split, names in SPLIT_NAMES.items() if stems & set(names)]
    return splits[0] if splits else None


def _by_split(folders: list[Path]) -> dict[str, Path]:
    found = {}
    for split, names in SPLIT_NAMES.items():
        exact = [one for name in names for one in folders if one.name.lower() == name]
        if own := exact or [one for one in folders if _split_of(one.name) == split]:
            found[split] = own[0]
    return found
