"""A user's file in LIBSVM format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csr_array

from tsa.data.classes import (
    DROPPED,
    Label,
    Task,
    check_task,
    choose,
    in_order,
    is_regression,
    renumber,
    warn_of_doubtful_classes,
)
from tsa.data.libsvm_format import Parser, Table
from tsa.data.sets import SparseSet, TensorSet
from tsa.data.source import Source, data_paths
from tsa.errors import InputError

# 64 MB of float32. Larger data is dense only where a quarter of it is not zero.
MAX_DENSE_CELLS = 2**24
MAX_IDLE_FEATURES = 2**20


class LibSVM(Source):
    """Every row of `path` is a training sample, and every row of `test_path` a test sample.

    Attributes:
        feature_indices: the index in the file of each of a model's inputs.
    """

    def __init__(
        self,
        path: str | None = None,
        test_path: str | None = None,
        classes: Sequence[Label] | None = None,
        workers: int = 0,
        val: float = 0.0,
        task: Task = "auto",
    ) -> None:
        super().__init__(classes, workers, val)
        self.path, self.test_path = data_paths("data=libsvm needs a file", path, test_path)
        check_task(task, classes)
        self.task = task

    def load(self) -> None:
        train = Parser(self.path).table()
        if not train.rows.nnz:
            raise InputError(f"{self.path} has no feature with a value other than 0.")
        test = None if self.test_path is None else Parser(self.test_path).table()
        if self._is_regression(train):
            targets = _real_targets(self.path, train)
            self.notes.append(
                f"Target: real values from {targets.min():g} to {targets.max():g}, by regression. "
                "The loss is the squared error."
            )
        else:
            self._choose_classes(train, test)
        self.feature_indices = _features(train.rows.indices)
        self.input_shape = (len(self.feature_indices),)
        tables = [train] if test is None else [train, test]
        cells = sum(table.rows.shape[0] for table in tables) * len(self.feature_indices)
        self.sparse = cells > max(MAX_DENSE_CELLS, 4 * sum(table.rows.nnz for table in tables))
        self.train_set = self._samples(self.path, train)
        self.test_set = None if test is None else self._samples(self.test_path, test) or None

    def _is_regression(self, train: Table) -> bool:
        if self.task != "auto" or self.classes is not None or _has_words(train):
            return self.task == "regression"
        values = np.array(train.labels, np.float64)[train.label_of_row]
        return is_regression(values, codes_are_usual=True)

    def _choose_classes(self, train: Table, test: Table | None) -> None:
        chosen = choose(in_order(train.labels), self.classes)
        self.class_names, self.num_classes = chosen, len(chosen)
        if self.classes is not None:
            return
        known = set(chosen)
        for label, line in zip(test.labels, test.first_lines, strict=True) if test else ():
            if label not in known:
                raise InputError(
                    f"{self.test_path}, line {line}: no training sample has the label {label!r}. "
                    "Set data.classes to leave it out."
                )
        if self.task == "auto":
            warn_of_doubtful_classes(len(chosen), len(train.label_of_row), not _has_words(train))

    def _samples(self, path: Path | None, table: Table) -> TensorSet | SparseSet:
        if self.num_classes is None:
            numbers = _real_targets(path, table)
            kept = np.ones(len(numbers), bool)
        else:
            numbers = renumber(table.labels, table.label_of_row, self.class_names)
            kept = numbers != DROPPED
        rows = _columns(table.rows if kept.all() else table.rows[kept], self.feature_indices)
        labels = torch.from_numpy(numbers[kept])
        if self.sparse:
            return SparseSet(rows, labels)
        return TensorSet(torch.from_numpy(rows.toarray()), labels)


def _has_words(table: Table) -> bool:
    return any(isinstance(label, str) for label in table.labels)


def _real_targets(path: Path | None, table: Table) -> np.ndarray:
    largest = float(np.finfo(np.float32).max)
    for label, line in zip(table.labels, table.first_lines, strict=True):
        if isinstance(label, str) or abs(label) > largest:
            raise InputError(f"{path}, line {line}: the target {label!r} is no float32 number.")
    return np.array(table.labels, np.float32)[table.label_of_row]


def _features(indices: np.ndarray) -> np.ndarray:
    """From the least index to the greatest, so that it does not matter where counting starts."""
    least, greatest = int(indices.min()), int(indices.max())
    if greatest - least > len(indices) + MAX_IDLE_FEATURES:
        # A few huge indices would make the model far larger than the data.
        return np.unique(indices)
    return np.arange(least, greatest + 1, dtype=indices.dtype)


def _columns(rows: csr_array, features: np.ndarray) -> csr_array:
    """Only these columns. scipy's own indexing allocates a number for every possible column."""
    if features[-1] - features[0] + 1 == len(features):
        columns = rows.indices - features[0]
    else:
        columns = np.searchsorted(features, rows.indices).astype(rows.indices.dtype)
    columns = columns.clip(0, len(features) - 1)
    values = np.where(features[columns] == rows.indices, rows.data, 0)
    picked = csr_array((values, columns, rows.indptr), shape=(rows.shape[0], len(features)))
    picked.eliminate_zeros()
    return picked
