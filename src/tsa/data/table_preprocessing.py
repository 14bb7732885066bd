"""The mapping from a table's rows to a model's inputs, and from its outputs to predictions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsa.data.classes import Label
from tsa.data.memory import check_fits
from tsa.data.table_columns import Table, find_name
from tsa.data.table_features import Feature
from tsa.data.table_files import HEAD_LINES, read_rows
from tsa.data.table_layout import as_frame, distinct_names
from tsa.errors import InputError


@dataclass
class TablePreprocessing:
    """How a run's table became inputs and targets. `tsa.load_preprocessing` returns it.

    Attributes:
        class_names: in the order of a model's outputs. Empty in a regression.
    """

    features: list[dict[str, Any]]
    columns: list[str]
    target: str
    class_names: list[Label]
    target_scale: tuple[float, float]
    missing: list[str]
    separator: str | None
    encoding: str | None
    format: int = 1

    def __post_init__(self) -> None:
        # Release 0.3.0 took a decimal mark that nothing showed for a point.
        if self.format == 1:
            self.features = [each | {"decimal": each["decimal"] or "."} for each in self.features]

    def transform(
        self, rows: str | os.PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]]
    ) -> Tensor:
        """Return the model's inputs, one for each row of a file, a DataFrame or a list of dicts.

        Columns are matched by name. Those that the model does not use may be absent.
        """
        if isinstance(rows, str | os.PathLike):
            table = self._read(Path(rows).expanduser())
        else:
            cells = pd.DataFrame(rows).astype(object)
            cells.index, cells.columns = range(1, len(cells) + 1), distinct_names(cells.columns)
            table = Table("The table", cells.where(cells.notna(), ""), self.separator, self.missing)
        if not len(table.cells):
            raise InputError(f"{table.title} has no rows.")
        return self.encode(table)

    def decode(self, outputs: Tensor) -> np.ndarray:
        """Return for each row the likeliest class's name, or a number in the target's units."""
        values = outputs.detach().cpu().double().numpy().reshape(len(outputs), -1)
        if not self.class_names:
            mean, deviation = self.target_scale
            return mean + deviation * values[:, 0]
        # A single output is the margin of the second class.
        numbers = values.argmax(1) if values.shape[1] > 1 else (values[:, 0] > 0).astype(int)
        return np.array(self.class_names)[numbers]

    def encode(self, table: Table) -> Tensor:
        """Return the inputs for the rows of a parsed table."""
        features = [Feature(**feature) for feature in self.features]
        ends = np.cumsum([feature.width for feature in features])
        # The inputs are held twice while the splits are taken out of them.
        check_fits(8 * len(table.cells) * int(ends[-1]), f"{ends[-1]:,} inputs", table.title)
        inputs = np.zeros((len(table.cells), ends[-1] + 1), np.float32)
        for feature, block in zip(features, np.hsplit(inputs, ends), strict=False):
            feature.write(table, self.separator, block)
        # model=logistic has no bias of its own.
        inputs[:, -1] = 1
        return torch.from_numpy(inputs)

    def _read(self, path: Path) -> Table:
        """Read every row below the header, because each prediction must stay beside its row."""
        names = [feature["name"] for feature in self.features]

        def is_wanted(cell: str) -> bool:
            return find_name(cell, names) is not None

        # A file of one column shows no separator.
        separator = self.separator if len(names) == 1 else None
        rows, separator = read_rows(path, self.encoding, separator, is_wanted, notes=[])
        scores = [(sum(map(is_wanted, cells)), any(cells)) for _, cells in rows[:HEAD_LINES]]
        if not any(is_filled for _, is_filled in scores):
            raise InputError(f"{path} is empty.")
        start = scores.index(max(scores))
        header, body = rows[start][1], rows[start + 1 :]
        if all(name.startswith("column ") for name in self.columns) and not scores[start][0]:
            has_target = len(header) == len(self.columns)
            header, body = [n for n in self.columns if has_target or n != self.target], rows[start:]
        # A blank line is a row only in a file of one column, and not at its end.
        last = max((line for line, cells in body if cells), default=0)
        body = [x for x in body if (x[0] <= last if len(header) == 1 else x[1] not in ([], [""]))]
        cells = as_frame(str(path), header, body, notes=[])
        return Table(str(path), cells, separator, self.missing)
