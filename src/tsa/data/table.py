"""A user's table of numbers and categories, in a CSV file or a workbook."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import torch

from tsa.data.classes import DROPPED, Label, Task, canonical, is_regression, listed
from tsa.data.holding_out import held_out
from tsa.data.sets import TensorSet
from tsa.data.source import LabelledSource, data_paths
from tsa.data.table_columns import Table, as_word, plain_name
from tsa.data.table_features import Feature, fit_categories, fit_feature, is_identifier
from tsa.data.table_files import read_rows
from tsa.data.table_layout import as_frame, find_column, is_remark, split_header
from tsa.data.table_migration import drop_old_footer, was_identifier
from tsa.data.table_preprocessing import TablePreprocessing
from tsa.data.table_totals import find_totals
from tsa.errors import InputError
from tsa.value_types import Text

# The training and the test table, each with its rows' targets.
Labelled: TypeAlias = list[tuple[Table, np.ndarray]]


@dataclass(eq=False, repr=False)
class CSV(LabelledSource):
    """Each row of `path` is a sample. conf/data/csv.yaml explains the arguments."""

    path: Text | None = None
    target: Text | int | None = None
    test_path: Text | None = None
    task: Task = "auto"
    drop: Sequence[Text | int] = ()
    categorical: Sequence[Text | int] = ()
    missing: Sequence[Label] = ()
    separator: Text | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Text | None = None

    def load(self) -> None:
        stored = (self.stored_run or {}).get("preprocessing") or {}
        self._is_old = bool(self.stored_run) and stored.get("format", 1) == 1
        tables = [self._read(path) for path in data_paths(self.path, self.test_path)]
        for table in tables if self._is_old else ():
            table.decimal = table.decimal or tables[0].shown_mark or tables[-1].shown_mark or "."
        tables, targets = map(list, zip(*self._with_targets(tables), strict=True))
        is_held = held_out(len(targets[0]), self.val, targets[0] if self.num_classes else None)
        self.preprocessing = stored or self._fit(tables[0], targets[0], ~is_held)
        self._describe_columns(fitted := TablePreprocessing(**self.preprocessing))
        self.target_mean, self.target_scale = mean, scale = fitted.target_scale
        if not self.num_classes:
            targets = [((values - mean) / scale).astype(np.float32) for values in targets]
        samples, *test = map(TensorSet, map(fitted.encode, tables), map(torch.from_numpy, targets))
        self.train_set = samples.part(np.flatnonzero(~is_held))
        self.val_set = samples.part(np.flatnonzero(is_held)) or None
        self.test_set = next(filter(len, test), None)
        self.input_shape = tuple(samples.inputs.shape[1:])

    def _read(self, path: Path) -> Table:
        """Return the rows of a file that are samples."""
        wanted = plain_name(str(self.target))
        rows, separator = read_rows(
            path, self.encoding, self.separator, lambda cell: plain_name(cell) == wanted, self.notes
        )
        if not (rows := [row for row in rows if any(row[1])]):
            raise InputError(f"{path} is empty.")
        (header_line, header), body = split_header(rows, self.target)
        if len(header) < 2:
            raise InputError(f"{path} has only one column. If it has more, set data.separator.")
        target = find_column("target", self.target, path, header)
        # The training file, which is read first, names the columns for both.
        if not hasattr(self, "_target"):
            self._target = target
            self._dropped = {find_column("drop", x, path, header) for x in self.drop} - {target}
            self._categorical = {
                find_column("categorical", x, path, header) for x in self.categorical
            }
        if self._is_old:
            drop_old_footer(body, len(header))
        while not self._is_old and is_remark(body, len(header)):
            body.pop()
        if not body:
            raise InputError(f"{path} has a header and no rows.")
        cells = as_frame(str(path), header, body, self.notes)
        missing = {str(cell).lower() for cell in self.missing}
        decimal = {"point": ".", "comma": ",", None: None}[self.decimal]
        table = Table(str(path), cells, separator, missing, decimal, self._dropped)
        if not self._is_old:
            table = table.rows(~find_totals(table, target, self._categorical))
        skipped = sorted({line for line, _ in rows} - {header_line, *table.cells.index})
        self.note(f"Skipped in {path.name}, as titles, units, sums or remarks: line", skipped)
        return table

    def _with_targets(self, tables: list[Table]) -> Labelled:
        """Return each table's rows that have a target, with their values or class numbers."""
        name, first, results = self._target, tables[0], []
        is_auto = self.task == "auto" and self.classes is None
        # Under auto, a word among many numbers is a typo and not a class.
        is_numeric = self.task == "regression" or first[name].is_quantity(allow_typos=is_auto)
        mark = first.decimal_mark(first[name])
        for table in tables:
            column, advice = table[name], "list it in data.missing, or set data.task=classification"
            shown = table.decimal_mark(column, mark if table.separator == first.separator else None)
            values = column.numbers(shown, advice) if is_numeric else column.words()
            is_gap = np.isnan(values) if is_numeric else values == ""
            if table is first and is_gap.all():
                raise InputError(f"The column {name} of {table.title} is empty.")
            title = f"Skipped in {Path(table.title).name}, as rows with no {name}: line"
            self.note(title, list(column.lines[is_gap]))
            results.append((table.rows(~is_gap), values[~is_gap]))
        numbers = results[0][1] if is_numeric else None
        if is_regression(self.task, self.classes, numbers):
            return results
        return self._with_classes(results)

    def _with_classes(self, labelled: Labelled) -> Labelled:
        """Replace the labels by class numbers, and drop the rows of other classes."""
        wanted = None if self.classes is None else [as_word(str(one)) for one in self.classes]
        results: Labelled = []
        for table, values in labelled:
            codes, distinct = pd.factorize(values)
            labels = [canonical(value) for value in distinct.tolist()]
            if not results:
                self.choose_classes(set(labels), wanted, len(values) * (self.task == "auto"))
            numbers = self.class_numbers(labels, codes, table.title, table.cells.index)
            results.append((table.rows(numbers != DROPPED), numbers[numbers != DROPPED]))
        if values.dtype == object:
            table, numbers = results[0]
            first_rows = np.unique(numbers, return_index=True)[1]
            self.class_names = table.cells[self._target].iloc[first_rows].tolist()
        return results

    def _fit(self, table: Table, targets: np.ndarray, is_training: np.ndarray) -> dict[str, Any]:
        """Return the arguments of a TablePreprocessing. Only the training rows set its scales."""
        values = targets[is_training]
        if not self.num_classes and np.ptp(values) == 0:
            raise InputError(f"The target {self._target} is {values[0]:g} in every training row.")
        is_id = was_identifier if self._is_old else is_identifier
        features, skipped = [], []
        for name in table.cells.columns.drop(self._target):
            if name in self._dropped:
                found: Feature | str = "data.drop"
            elif name in self._categorical:
                found = fit_categories(table[name], is_training)
            else:
                found = fit_feature(table, name, is_training, is_id)
            if isinstance(found, Feature):
                features.append(asdict(found))
            else:
                skipped.append(f"{name} ({found})")
        if not features:
            raise InputError(f"No column is left to learn from. Skipped: {listed(skipped, 12)}.")
        self.note("Skipped columns:", skipped)
        scale = (0.0, 1.0) if self.num_classes else (float(values.mean()), float(values.std()))
        return {
            "features": features,
            "columns": list(table.cells),
            "target": self._target,
            "class_names": list(self.class_names),
            "target_scale": scale,
            "missing": sorted(table.missing),
            "separator": table.separator,
            "encoding": self.encoding,
            "format": 1 if self._is_old else 2,
        }

    def _describe_columns(self, fitted: TablePreprocessing) -> None:
        mean, scale = fitted.target_scale
        regression = f", by regression, scaled from mean {mean:.6g} and deviation {scale:.6g}"
        self.notes.append(f"Target: {fitted.target}{'' if self.num_classes else regression}.")
        sizes = {each["name"]: len(each["categories"] or ()) for each in fitted.features}
        self.note("Numbers:", [name for name, size in sizes.items() if not size])
        self.note("Categories:", [f"{name} ({size:,})" for name, size in sizes.items() if size])
