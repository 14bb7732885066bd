"""Discovery of the splits and the classes in a user's folders of images."""

import re
from pathlib import Path
from typing import TypeAlias

from tsa.data.classes import folded, listed
from tsa.errors import InputError

Tree: TypeAlias = dict[str, list[tuple[str, ...]]]
"""For each folder, the paths of the images in it, as tuples of names from the root."""

# Of several folders for one split, the one with the earliest name is taken.
SPLIT_NAMES = {
    "training": ("train", "training"),
    "validation": ("val", "valid", "validation", "validate", "dev", "eval", "evaluation"),
    "test": ("test", "testing", "tests", "holdout"),
}


def find_splits(root: Path, images: list[tuple[str, ...]]) -> dict[str, Tree]:
    """Return each split's classes, from the layout class/, split/class/ or class/split/."""
    depth, top = 0, _folders(images, 0)
    # An archive often has all its content in one more folder.
    while len(top) == 1 and not _split_of(*top) and (inner := _folders(images, depth + 1)):
        depth, top = depth + 1, inner
    inside = {name: _folders(files, depth + 1) for name, files in top.items()}
    # A folder train/ with images directly in it is a class, and so is "toy train" beside "car".
    named = _by_split([name for name in top if inside[name]])
    is_split = (
        len(named) > 1
        or len(top) == 1
        or named.get("training", "").lower() in SPLIT_NAMES["training"]
    )
    if "training" in named and is_split:
        spelled, splits = {folded(name): name for name in inside[named["training"]]}, {}
        for split, name in named.items():
            classes = inside[name]
            if list(classes) in ([name], ["images"], ["data"]):
                classes = _folders(top[name], depth + 2) or classes
            # test/Cat is the class of train/cat.
            known = {x: x if x in spelled.values() else spelled.get(folded(x), x) for x in classes}
            splits[split] = {known[x]: files for x, files in classes.items()}
        return splits
    within = {name: _by_split(list(folders)) for name, folders in inside.items()}
    if all("training" in x for x in within.values()) and any(len(x) > 1 for x in within.values()):
        return {
            split: {name: inside[name][x[split]] for name, x in within.items() if split in x}
            for split in SPLIT_NAMES
        }
    names = [name for name in top if _split_of(name)]
    are_all_splits = len(names) == len(top) and len(_by_split(names)) > 1
    others = {name: set(top).union(*(inside[x] for x in top if x != name)) for name in names}
    if are_all_splits or any(others[name] & inside[name].keys() for name in names):
        raise InputError(
            f"{root} has splits ({listed(names, 5)}), but no training split with a folder for each "
            f"class. Arrange the images as in {root / 'train' / 'cat' / '1.png'}."
        )
    if not top:
        raise InputError(f"{root} has no folder of images for each class, as in cat/1.png.")
    return {"training": top}


def _folders(images: list[tuple[str, ...]], depth: int) -> Tree:
    """Group the images by the name of their folder at `depth`."""
    folders: Tree = {}
    for image in (image for image in images if len(image) > depth + 1):
        folders.setdefault(image[depth], []).append(image)
    return folders


def _split_of(name: str) -> str | None:
    """Return the split that a name such as seg_train, TestSet or val2017 has a word for."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    stems = {re.sub(r"(set|data|images)$", "", word.lower()) for word in words}
    return next((split for split, names in SPLIT_NAMES.items() if stems & set(names)), None)


def _by_split(folders: list[str]) -> dict[str, str]:
    found = {}
    for split, names in SPLIT_NAMES.items():
        exact = [folder for name in names for folder in folders if folder.lower() == name]
        if matches := exact or [folder for folder in folders if _split_of(folder) == split]:
            found[split] = matches[0]
    return found
