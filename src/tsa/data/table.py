"""A user's table of numbers and categories, in a CSV file or a workbook."""

from collections.abc import Sequence

import torch

from tsa.data.classes import Label
from tsa.data.folders import absolute
from tsa.data.sets import TensorSet
from tsa.data.source import Source
from tsa.data.table_samples import TEST, TRAIN, VAL, TableReader
from tsa.data.task import Task, check_task
from tsa.errors import InputError


class CSV(Source):
    """Each row of `path` is a sample, and the column `target` is what is predicted.

    Args:
        target: a column's name, or its place from 1.
        drop: columns to leave out.
        categorical: columns to take for categories, whatever they look like.
        missing: more spellings of an empty cell.
        separator, decimal, encoding: None finds them. `decimal` is "point" or "comma".
    """

    def __init__(
        self,
        path: str | None = None,
        target: str | int | None = None,
        test_path: str | None = None,
        task: Task = "auto",
        classes: Sequence[Label] | None = None,
        drop: Sequence[str | int] = (),
        categorical: Sequence[str | int] = (),
        missing: Sequence[Label] = (),
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        val: float = 0.0,
        workers: int = 0,
    ) -> None:
        super().__init__(classes, workers, val)
        if path is None:
            raise InputError("data=csv needs a file: set data.path.")
        check_task(task, classes)
        self.path = absolute(path)
        self.reader = TableReader(
            path=self.path,
            target=target,
            test_path=None if test_path is None else absolute(test_path),
            task=task,
            classes=classes,
            drop=drop,
            categorical=categorical,
            missing=missing,
            separator=separator,
            decimal=decimal,
            encoding=encoding,
            notes=self.notes,
        )

    def load(self) -> None:
        table = self.reader.read(self.val)
        self.input_shape = table.inputs.shape[1:]
        self.class_names, self.num_classes = table.class_names, len(table.class_names) or None
        self.preprocessing = table.preprocessing
        self.target_scale = table.preprocessing["target_scale"][1]

        def samples(split: int) -> TensorSet:
            rows = table.splits == split
            return TensorSet(*map(torch.from_numpy, (table.inputs[rows], table.targets[rows])))

        self.train_set = samples(TRAIN)
        self.val_set, self.test_set = samples(VAL) or None, samples(TEST) or None
