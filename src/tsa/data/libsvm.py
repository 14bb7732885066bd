"""A user's file in LIBSVM format."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array

from tsa.data.classes import DROPPED, Task, is_regression
from tsa.data.libsvm_format import LibSVMFile
from tsa.data.sets import SparseSet, TensorSet
from tsa.data.source import LabelledSource, data_paths
from tsa.errors import InputError
from tsa.value_types import Text

# This is 64 MB of float32. Larger data is dense only if a quarter of it is not zero.
MAX_DENSE_CELLS = 2**24
MAX_IDLE_FEATURES = 2**20


@dataclass(eq=False, repr=False)
class LibSVM(LabelledSource):
    """Each line is a sample. `feature_indices` has the file's index of each of a model's inputs."""

    path: Text | None = None
    test_path: Text | None = None
    task: Task = "auto"

    def load(self) -> None:
        files = [LibSVMFile(path) for path in data_paths(self.path, self.test_path)]
        train, indices = files[0], files[0].rows.indices
        if not len(indices):
            raise InputError(f"{train.path} has no feature with a value other than 0.")
        has_words = any(isinstance(label, str) for label in train.labels)
        values = None if has_words else np.array(train.labels, np.float64)[train.codes]
        if is_regression(self.task, self.classes, values, has_codes=True):
            self.notes.append("Target: real values, by regression. The loss is the squared error.")
        else:
            is_guess = self.task == "auto" and self.classes is None
            self.choose_classes(train.labels, self.classes, len(train.codes) * is_guess)
        # The base of the indices does not matter, and a few huge ones do not inflate the model.
        if np.ptp(indices) > len(indices) + MAX_IDLE_FEATURES:
            self.feature_indices = np.unique(indices)
        else:
            self.feature_indices = np.arange(indices.min(), indices.max() + 1, dtype=indices.dtype)
        self.input_shape = (len(self.feature_indices),)
        cells = sum(len(file.codes) for file in files) * len(self.feature_indices)
        self.sparse = cells > max(MAX_DENSE_CELLS, 4 * sum(file.rows.nnz for file in files))
        self.train_set, *test = map(self._samples, files)
        self.test_set = next(filter(len, test), None)

    def _samples(self, file: LibSVMFile) -> TensorSet | SparseSet:
        rows, features = file.rows, self.feature_indices
        if self.num_classes:
            targets = self.class_numbers(file.labels, file.codes, file.path, file.lines)
            rows, targets = rows[targets != DROPPED], targets[targets != DROPPED]
        else:
            targets = file.real_targets()
        # scipy's indexing of columns would allocate a number for every possible index.
        columns = np.searchsorted(features, rows.indices).clip(max=len(features) - 1)
        values = np.where(features[columns] == rows.indices, rows.data, 0)
        entries = values, columns.astype(rows.indices.dtype), rows.indptr
        (rows := csr_array(entries, shape=(len(targets), len(features)))).eliminate_zeros()
        if self.sparse:
            return SparseSet(rows, torch.from_numpy(targets))
        return TensorSet(torch.from_numpy(rows.toarray()), torch.from_numpy(targets))
