"""Sorts runs into problems, and a problem's runs into rows that differ only by seed."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from tsa.config.defaults import with_defaults
from tsa.report.labels import Settings, flatten, kind, problem_labels, row_labels, section_of
from tsa.runs.own_files import by_version
from tsa.runs.reader import Run, is_number

T = TypeVar("T")

PROBLEM_SECTIONS = ("data", "model")
IGNORED_SECTIONS = (
    *("seed", "logger", "resume", "checkpoint", "plan", "hydra", "optimized_metric", "metrics"),
)
IGNORED_KEYS = ("data.root", "data.workers")


@dataclass(frozen=True, eq=False)
class Row:
    """The runs of one configuration."""

    label: str
    settings: Settings
    runs: list[Run]

    def uses(self, schedule: str) -> bool:
        """Whether its schedule is the one so named, be it chosen by name or by class."""
        return kind(self.settings, "schedule").lower() == schedule


@dataclass(frozen=True, eq=False)
class Problem:
    """A data set and a model, and the rows that were trained on them.

    Attributes:
        label, title: its name in CSV files, and in headings.
    """

    label: str
    title: str
    rows: list[Row]
    optimum: float | None

    @property
    def runs(self) -> list[Run]:
        return [run for row in self.rows for run in row.runs]


def group_runs(runs: Sequence[Run]) -> list[Problem]:
    """The problems that `runs` are on. Their order does not depend on that of the runs."""
    groups = group_by(runs, _problem_settings)
    problems = [settings for settings, _ in groups]
    names = problem_labels(problems), problem_labels(problems, in_words=True)
    return [
        Problem(label, title, _rows(members), _optimum(members))
        for label, title, (_, members) in zip(*names, groups, strict=True)
    ]


def group_by(
    items: Iterable[T], settings_of: Callable[[T], Settings]
) -> list[tuple[Settings, list[T]]]:
    """The items that have equal settings, together, with those settings."""
    groups: dict[tuple[tuple[str, str], ...], tuple[Settings, list[T]]] = {}
    for item in items:
        settings = settings_of(item)
        groups.setdefault(tuple(sorted(settings.items())), (settings, []))[1].append(item)
    return [groups[key] for key in sorted(groups, key=lambda key: _natural_order(str(key)))]


def without_copies(runs: Iterable[Run]) -> tuple[list[Run], list[str]]:
    """`runs` less the copies of a folder, and a sentence on each copy."""
    kept, notes = [], []
    originals: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        alike = originals[json.dumps(run.summary, sort_keys=True)]
        original = next((other for other in alike if other.metrics.equals(run.metrics)), None)
        if original:
            notes.append(f"{run.folder} is a copy of {original.folder}, and is counted once.")
        else:
            alike.append(run)
            kept.append(run)
    return kept, notes


def _rows(runs: Sequence[Run]) -> list[Row]:
    groups = [
        (settings | ({"code": version} if version else {}), members)
        for settings, alike in group_by(runs, _row_settings)
        for version, members in by_version(alike).items()
    ]
    labels = row_labels([settings for settings, _ in groups])
    rows = [Row(label, *group) for label, group in zip(labels, groups, strict=True)]
    return sorted(rows, key=_place)


def _place(row: Row) -> tuple[bool, bool, list[str | float]]:
    """TSA first, so that it has the same colour in every report, and the fixed batches last."""
    is_tsa = kind(row.settings, "schedule").startswith("tsa")
    return not is_tsa, row.uses("constant"), _natural_order(row.label)


def _problem_settings(run: Run) -> Settings:
    config = with_defaults(run.summary["config"])
    sections = {name: config.get(name) for name in PROBLEM_SECTIONS}
    settings = flatten(sections | {"data_fingerprint": run.summary.get("data_fingerprint")})
    return {key: value for key, value in settings.items() if key not in IGNORED_KEYS}


def _row_settings(run: Run) -> Settings:
    left_out = PROBLEM_SECTIONS + IGNORED_SECTIONS
    settings = flatten(with_defaults(run.summary["config"]))
    kept = {key: value for key, value in settings.items() if section_of(key) not in left_out}
    # With stop.patience, these decide when the run ends.
    deciding = ("checkpoint.monitor", "checkpoint.mode") if "stop.patience" in kept else ()
    return kept | {key: settings[key] for key in deciding if key in settings}


def _optimum(runs: Sequence[Run]) -> float | None:
    stated: list[Any] = [run.summary.get("optimum") for run in runs]
    stated += [run.setting("eval", "optimum") for run in runs]
    return min((value for value in stated if is_number(value)), default=None)


def _natural_order(text: str) -> list[str | float]:
    """A key by which n=20 comes before n=100."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", text)
    return [*(float(part) if index % 2 else part for index, part in enumerate(parts)), text]
