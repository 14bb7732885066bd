"""Short names for rows and problems, made of the settings in which they differ."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, count
from pathlib import PurePosixPath
from typing import Any, TypeAlias

from tsa.config.defaults import leaves

Settings: TypeAlias = dict[str, str]
"""A flat config, such as {"schedule.n": "20"}, with no nulls."""

SHARED_SECTIONS = ("optimizer", "lr_schedule", "trainer", "device")
"""These change a result whatever the schedule, so they are compared over all rows."""
MEASURING_SECTIONS = ("stop", "eval")
"""These leave the training as it is, so they are shown only where nothing else differs."""


def flatten(config: dict[str, Any]) -> Settings:
    return {key: _text(value) for key, value in leaves(config).items()}


def section_of(key: str) -> str:
    return key.partition(".")[0]


def kind(settings: Settings, section: str) -> str:
    """Return the name of the option in a section, or else the name of its class."""
    name = settings.get(f"{section}.name") or settings.get(section)
    return name or settings.get(f"{section}._target_", "").rpartition(".")[2]


def row_labels(rows: Sequence[Settings]) -> list[str]:
    """Return a different label for each of one problem's rows.

    >>> row_labels([{"schedule.name": "tsa", "schedule.m": m} for m in "23"] + [{"label": "mine"}])
    ['tsa m=2', 'tsa m=3', 'mine']
    """
    rows = _with_short_paths(rows)
    heads = [row.get("label") or kind(row, "schedule") or "run" for row in rows]
    labels = [
        f"{head} n={row['schedule.n']}" if head == "constant" and "schedule.n" in row else head
        for head, row in zip(heads, rows, strict=True)
    ]

    def is_training(key: str, row: Settings) -> bool:
        shown_already = key == "schedule.n" and kind(row, "schedule") == "constant"
        return not shown_already and section_of(key) not in SHARED_SECTIONS + MEASURING_SECTIONS

    labels = _extend(labels, rows, heads, is_training)
    # A name that the user chose stands alone for as long as it is the only one.
    everyone = [row.get("label", "") for row in rows]
    labels = _extend(labels, rows, everyone, lambda key, _: section_of(key) in SHARED_SECTIONS)
    return numbered(_extend(labels, rows, labels, lambda *_: True))


def problem_labels(problems: Sequence[Settings], in_words: bool = False) -> list[str]:
    """Return a different label for each: `mnist logistic l2=0.01`, or `gpt on plays.txt`."""
    problems, heads = _with_short_paths(problems), []
    for each in problems:
        data, model = kind(each, "data"), kind(each, "model")
        padded = " (padded)" if each.get("data.sample") in ("line", "paragraph") else ""
        words = (model, each.get("data.path", data) + padded) if in_words else (data, model)
        joint = " on " if in_words else " "
        heads.append(joint.join(dict.fromkeys(filter(None, words))) or "problem")
    labels = _extend(heads, problems, heads, lambda key, _: key != "data_fingerprint")
    return numbered(_extend(labels, problems, labels, lambda *_: True))


def case_labels(problem: str, rows: Sequence[Settings]) -> list[str]:
    """Return a different label for each optimizer that was tried on a problem."""
    names = [kind(each, "optimizer") for each in rows]
    heads = [problem if name in ("", "sgd") else f"{problem} {name}" for name in names]
    return numbered(_extend(heads, rows, heads, lambda key, _: section_of(key) == "optimizer"))


def numbered(labels: Sequence[str]) -> list[str]:
    """Return `labels`, with a number after each that would repeat an earlier one."""
    unique: list[str] = []
    for label in labels:
        candidates = chain([label], (f"{label} ({number})" for number in count(2)))
        unique.append(next(name for name in candidates if name not in unique))
    return unique


def _with_short_paths(rows: Sequence[Settings]) -> list[Settings]:
    """Shorten each path to as much of its end as tells it from the others."""
    paths = {
        value: PurePosixPath(value).parts
        for row in rows
        for key, value in row.items()
        if key != "label" and (key.endswith("path") or value.startswith(("/", "~/")))
    }
    kept = 1
    while len({parts[-kept:] for parts in paths.values()}) < len(set(paths.values())):
        kept += 1
    short = {path: str(PurePosixPath(*parts[-kept:])) for path, parts in paths.items()}
    return [{key: short.get(value, value) for key, value in row.items()} for row in rows]


def _extend(
    labels: Sequence[str],
    rows: Sequence[Settings],
    groups: Sequence[str],
    wanted: Callable[[str, Settings], bool],
) -> list[str]:
    """Add to each label the wanted settings that differ within its group."""
    members = defaultdict(list)
    for index, group in enumerate(groups):
        members[group].append(index)
    extended = list(labels)
    for indices in members.values():
        differences = _differences([rows[index] for index in indices])
        for index, different in zip(indices, differences, strict=True):
            words = [_word(key, value) for key, value in different if wanted(key, rows[index])]
            extended[index] = " ".join([labels[index], *words])
    return extended


def _differences(rows: Sequence[Settings]) -> Iterable[list[tuple[str, str]]]:
    """Yield each row's settings that others lack. Arguments are compared within one kind."""
    sections = sorted({section_of(key) for row in rows for key in row})
    kinds = Counter((section, kind(row, section)) for row in rows for section in sections)
    holders = Counter(
        (kind(row, section_of(item[0])), item) for row in rows for item in row.items()
    )
    for row in rows:
        different = []
        for section in sections:
            name = kind(row, section)
            if name and kinds[section, name] < len(rows):
                different.append((section, name))
            different += [
                (key, value)
                for key, value in row.items()
                if key.startswith(f"{section}.")
                and holders[name, (key, value)] < kinds[section, name]
            ]
        yield different


def _word(key: str, value: str) -> str:
    if key == "data_fingerprint":
        return f"data={value[:8]}"
    section, _, argument = key.partition(".")
    return f"{argument if argument and section in ('schedule', 'data', 'model') else key}={value}"


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    # m=2 and m=2.0 are one setting.
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return value if isinstance(value, str) else json.dumps(value, sort_keys=True)
