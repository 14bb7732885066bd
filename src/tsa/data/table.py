"""A user's table of numbers and categories, in a CSV file or a workbook."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from tsa.data.classes import (
    DROPPED,
    Label,
    Task,
    canonical,
    check_task,
    choose,
    in_order,
    is_regression,
    listed,
    renumber,
    warn_of_doubtful_classes,
)
from tsa.data.holding_out import held_out
from tsa.data.sets import TensorSet
from tsa.data.source import Source, data_paths
from tsa.data.table_cells import TRUTH
from tsa.data.table_columns import Column, Unused, as_word, decimal_mark, values_of
from tsa.data.table_inputs import Feature, feature_of, inputs_of, scale_of, warn_of_identifier
from tsa.data.table_layout import Sheet, column_named, offer_columns, read_sheet
from tsa.errors import InputError

TRAIN, VAL, TEST = range(3)
_MARKS = {"point": ".", "comma": ",", None: None}


@dataclass(eq=False, repr=False)
class CSV(Source):
    """Each row of `path` is a sample, and the column `target` is what is predicted.

    Args:
        target: a column's name, or its place from 1.
        drop: columns to leave out.
        categorical: columns to take for categories, whatever they look like.
        missing: more spellings of an empty cell.
        separator, decimal, encoding: None finds them. `decimal` is "point" or "comma".
    """

    path: Any = None
    target: str | int | None = None
    test_path: Any = None
    task: Task = "auto"
    classes: Sequence[Label] | None = None
    drop: Sequence[str | int] = ()
    categorical: Sequence[str | int] = ()
    missing: Sequence[Label] = ()
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    val: float = 0.0
    workers: int = 0

    def __post_init__(self) -> None:
        super().__init__(self.classes, self.workers, self.val)
        self.path, self.test_path = data_paths("data=csv needs a file", self.path, self.test_path)
        check_task(self.task, self.classes)

    def load(self) -> None:
        sheet = self._sheet(self.path)
        names = list(sheet.cells.columns)
        dropped = self._named("drop", self.drop, names) - {sheet.target}
        categorical = self._named("categorical", self.categorical, names)
        cells = self._with_test_rows(sheet, dropped)
        missing = {str(cell).lower() for cell in self.missing}
        columns = {name: Column(cells[name], missing) for name in names if name not in dropped}
        mark = _MARKS[self.decimal] or decimal_mark(list(columns.values()), sheet.separator)
        splits = np.where(np.arange(len(cells)) < len(sheet.cells), TRAIN, TEST)
        targets, class_names = self._targets(columns.pop(sheet.target), mark, splits == TRAIN)
        kept = targets != DROPPED if class_names else ~np.isnan(targets)
        targets, splits = targets[kept], splits[kept]
        if self.val:
            own = np.flatnonzero(splits == TRAIN)
            splits[own[held_out(len(own), self.val, targets[own] if class_names else None)]] = VAL
        is_training, scale = splits == TRAIN, (0.0, 1.0)
        if not class_names:
            scale = self._scale(targets[is_training], sheet.target)
            targets = ((targets - scale[0]) / scale[1]).astype(np.float32)
        used: dict[str, tuple[Feature, np.ndarray] | Unused] = {}
        for name in (name for name in names if name != sheet.target):
            if name in dropped:
                used[name] = Unused("data.drop")
                continue
            column = columns.pop(name)
            column = column if kept.all() else Column(cells[name][kept], missing)
            values = values_of(column, mark, name in categorical)
            if isinstance(values, Unused) or len(pd.unique(values[is_training])) < 2:
                used[name] = values if isinstance(values, Unused) else Unused("one value")
                continue
            feature = feature_of(column, values[is_training], mark)
            used[name] = feature, values
            if name not in categorical:
                warn_of_identifier(feature, values[splits != TEST])
        self.preprocessing = {
            "features": [asdict(each[0]) for each in used.values() if isinstance(each, tuple)],
            "columns": names,
            "target": sheet.target,
            "class_names": class_names,
            "target_scale": scale,
            "missing": sorted(missing),
            "separator": sheet.separator,
            "encoding": self.encoding,
        }
        inputs = inputs_of(used, self.notes)
        self.input_shape, (self.target_mean, self.target_scale) = inputs.shape[1:], scale
        self.class_names, self.num_classes = class_names, len(class_names) or None
        self.train_set, val, test = (
            TensorSet(torch.from_numpy(inputs[rows]), torch.from_numpy(targets[rows]))
            for rows in (splits == TRAIN, splits == VAL, splits == TEST)
        )
        self.val_set, self.test_set = val or None, test or None

    def _sheet(self, path: Path) -> Sheet:
        return read_sheet(path, self.target, self.encoding, self.separator, self.notes)

    def _named(self, key: str, given: Sequence[str | int], names: list[str]) -> set[str]:
        found = set()
        for name in given:
            column = column_named(str(name), names)
            if column is None and isinstance(name, int) and 0 < name <= len(names):
                column = names[name - 1]
            if column is None:
                raise InputError(
                    f"data.{key} has {name}, which {self.path} lacks. {offer_columns(name, names)}"
                )
            found.add(column)
        return found

    def _with_test_rows(self, sheet: Sheet, dropped: set[str]) -> pd.DataFrame:
        """The test file's columns are matched by name, in any order."""
        if self.test_path is None:
            return sheet.cells
        test = self._sheet(self.test_path).cells
        matched = {}
        for name, cells in sheet.cells.items():
            if (twin := column_named(name, list(test.columns))) is not None:
                matched[name] = test[twin]
            elif name not in dropped and cells.any():
                raise InputError(f"{self.test_path} has no column {name}. List it in data.drop.")
        return pd.concat([sheet.cells, pd.DataFrame(matched)]).fillna("")

    def _targets(
        self, column: Column, mark: str | None, is_own: np.ndarray
    ) -> tuple[np.ndarray, list[Label]]:
        """Floats and no names, with NaN for a row to skip; or class numbers, with DROPPED."""
        numbers = None
        is_open = self.task == "auto" and self.classes is None
        may_be_typo = is_open and column.filled and column.filled[0].lower() not in TRUTH
        if self.task == "regression" or may_be_typo or not column.has_words():
            numbers = column.numbers(
                mark, "set data.task=classification", self.task == "regression"
            )
        is_gap = column.words() == "" if numbers is None else np.isnan(numbers)
        if is_gap[is_own].all():
            raise InputError(f"The column {column.name} of {self.path} is empty.")
        if is_gap.any():
            spelled = [repr(cell) for cell in pd.unique(column.spellings[column.codes[is_gap]])]
            self.notes.append(
                f"Skipped rows with no {column.name} ({listed(spelled, 4)}): "
                f"line {listed([line for _, line in column.lines[is_gap]], 5)}."
            )
        if numbers is None:
            return self._classes(column, column.words(), is_gap, is_own)
        if self.task == "regression" or (is_open and is_regression(numbers[is_own & ~is_gap])):
            return numbers, []
        return self._classes(column, numbers, is_gap, is_own)

    def _classes(
        self, column: Column, values: np.ndarray, is_gap: np.ndarray, is_own: np.ndarray
    ) -> tuple[np.ndarray, list[Label]]:
        are_numbers = values.dtype != object
        codes, distinct = pd.factorize(values)
        labels = [canonical(value) for value in distinct.tolist()]
        present = in_order(list({labels[code] for code in np.unique(codes[is_own & ~is_gap])}))
        wanted = None if self.classes is None else [as_word(str(one)) for one in self.classes]
        chosen = choose(present, wanted)
        numbers = renumber(labels, codes, chosen)
        numbers[is_gap] = DROPPED
        if wanted is None and (is_new := (numbers == DROPPED) & ~is_gap).any():
            path, line = column.lines[is_new.argmax()]
            raise InputError(
                f"{path}, line {line}: no training sample has the label "
                f"{labels[codes[is_new.argmax()]]!r}. Set data.classes to leave it out."
            )
        if self.task == "auto":
            warn_of_doubtful_classes(len(chosen), is_own.sum(), are_numbers)
        self.notes.append(f"Target: {column.name}.")
        if are_numbers:
            return numbers, chosen
        found, first_rows = np.unique(numbers, return_index=True)
        return numbers, column.spellings[column.codes[first_rows[found != DROPPED]]].tolist()

    def _scale(self, targets: np.ndarray, name: str) -> tuple[float, float]:
        mean, deviation = scale_of(targets)
        if np.ptp(targets) == 0:
            raise InputError(f"The target {name} is {mean:g} in every training row.")
        self.notes.append(
            f"Target: {name}, by regression, with mean {mean:.6g} and deviation {deviation:.6g}. "
            "The loss is the squared error over the variance, so guessing the mean gives 1."
        )
        return mean, deviation
