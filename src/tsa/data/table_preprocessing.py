"""Prepares new rows of a table as its training rows were, and reads a model's outputs for them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsa.data.classes import Label
from tsa.data.table_columns import Column, decimal_mark
from tsa.data.table_files import HEAD_LINES, read_rows
from tsa.data.table_inputs import Feature, inputs_of
from tsa.data.table_layout import column_named, distinct_names
from tsa.errors import InputError


class TablePreprocessing:
    """How a run's table became inputs and targets. `tsa.load_preprocessing` gives it.

    The arguments are plain values from the checkpoint. `target_scale` is a mean and a deviation.

    Attributes:
        class_names: in the order of a model's outputs. Empty in a regression.
    """

    def __init__(
        self,
        features: Sequence[dict[str, Any]],
        columns: list[str],
        target: str,
        class_names: list[Label],
        target_scale: tuple[float, float],
        missing: list[str],
        separator: str | None,
        encoding: str | None,
    ) -> None:
        self.class_names = class_names
        self._features = [Feature(**feature) for feature in features]
        self._columns, self._target, self._target_scale = columns, target, target_scale
        self._missing, self._separator, self._encoding = missing, separator, encoding

    def transform(
        self, rows: str | os.PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]]
    ) -> Tensor:
        """The model's inputs, for each row of a file, a DataFrame or a list of dicts.

        Columns are matched by name. Those that the model does not use may be absent.
        """
        if isinstance(rows, str | os.PathLike):
            title, (table, separator) = str(rows), self._read(Path(rows).expanduser())
        else:
            title, table, separator = "The table", pd.DataFrame(rows), self._separator
            table.index = pd.RangeIndex(1, len(table) + 1)
        if table.empty:
            raise InputError(f"{title} has no rows.")
        table.index = pd.MultiIndex.from_product([[title], table.index])
        table.columns = names = distinct_names([str(name) for name in table.columns])
        columns: dict[str, Any] = {}
        for feature in self._features:
            if (name := column_named(feature.name, names)) is None:
                raise InputError(f"{title} has no column {feature.name}, which the model needs.")
            cells = table[name].astype(object).where(table[name].notna(), "")
            column = Column(cells.map(lambda cell: str(cell).strip()), self._missing)
            mark = feature.decimal if separator == self._separator else None
            if not all(isinstance(cell, str) for cell in cells):
                mark = "."
            columns[name] = feature, feature.read(column, mark or decimal_mark([column], separator))
        return torch.from_numpy(inputs_of(columns, notes=[]))

    def decode(self, outputs: Tensor) -> np.ndarray:
        """For each row the name of the likeliest class, or a number in the target's own units."""
        values = outputs.detach().cpu().double().numpy().reshape(len(outputs), -1)
        if not self.class_names:
            mean, deviation = self._target_scale
            return mean + deviation * values[:, 0]
        # One output is the margin of the second class.
        numbers = values.argmax(1) if values.shape[1] > 1 else (values[:, 0] > 0).astype(int)
        return np.array(self.class_names)[numbers]

    def _read(self, path: Path) -> tuple[pd.DataFrame, str | None]:
        """No row under the header is skipped, as each prediction must stand beside its row."""
        wanted = [feature.name for feature in self._features]

        def is_heading(cell: str) -> bool:
            return column_named(cell, wanted) is not None

        # A file of one column shows no separator.
        given = self._separator if len(wanted) == 1 else None
        found, separator, _ = read_rows(path, self._encoding, given, is_heading)
        if not (rows := list(found)):
            raise InputError(f"{path} is empty.")
        counts = [sum(map(is_heading, cells)) for _, cells in rows[:HEAD_LINES]]
        at = counts.index(max(counts))
        header, body = rows[at][1], rows[at + 1 :]
        if all(name.startswith("column ") for name in self._columns) and not counts[at]:
            has_target = len(header) == len(self._columns)
            header, body = [n for n in self._columns if has_target or n != self._target], rows
        for line, cells in body:
            if any(cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells, but {len(header)} columns."
                )
            cells[len(header) :] = [""] * (len(header) - len(cells))
        lines = [line for line, _ in body]
        return pd.DataFrame([cells for _, cells in body], lines, header, dtype=object), separator
