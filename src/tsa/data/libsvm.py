"""A user's file in LIBSVM format."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import torch
from scipy.sparse import csr_array

from tsa.data.classes import DROPPED, Label, Task, canonical, is_regression
from tsa.data.memory import check_fits
from tsa.data.sets import SparseSet, TensorSet
from tsa.data.source import LabelledSource, data_paths
from tsa.errors import InputError
from tsa.files.text import read_lines
from tsa.limits import MAX_FEATURES
from tsa.value_types import Text

# This is 64 MB of float32. Larger data is dense only if a quarter of it is not zero.
MAX_DENSE_CELLS = 2**24
MAX_IDLE_FEATURES = 2**20

# A number can match in one way only, which keeps the search linear whatever the line holds.
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NO_PAIR = re.compile(rf"\s(?![0-9]+:{_NUMBER}(?!\S))(\S{{1,40}})")
_NOT_FINITE = re.compile(r"(?:.*:)?[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_QUERY = re.compile(r"^qid:\S+")
_LARGEST = float(np.finfo(np.float32).max)


class LibSVMFile:
    """The samples of a file in which each line has a label and then index:value pairs.

    scikit-learn's parser refuses word labels and unsorted indices, and accepts NaN.

    Attributes:
        rows: a CSR array whose columns are the file's indices. It stores no zero.
        labels: the distinct labels.
        codes, lines: for each sample the index of its label in `labels`, and its line number.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._codes: dict[Label, int] = {}
        blocks, first_line, size = [], 1, 0
        for lines in read_lines(path):
            blocks.append(self._parse(lines, first_line))
            first_line += len(lines)
            # Joining the blocks and picking the columns each make a copy.
            size += 3 * sum(array.nbytes for array in blocks[-1])
            check_fits(size, "samples", path)
        if not self._codes:
            raise InputError(f"{path} holds no sample.")
        self.labels = list(self._codes)
        self.lines, self.codes, lengths, indices, values = map(
            np.concatenate, zip(*blocks, strict=True)
        )
        starts = np.concatenate([[0], lengths.cumsum()])
        self.rows = csr_array((values, indices, starts), shape=(len(lengths), MAX_FEATURES + 1))
        self.rows.eliminate_zeros()
        # A word alone on a line among numeric labels would otherwise pass for a class.
        is_word = np.array([isinstance(label, str) for label in self.labels])[self.codes]
        if is_word.any() and not lengths[is_word].any():
            self._refuse(self.lines[is_word][0], "this is not a sample. Begin a comment with #")

    def real_targets(self) -> np.ndarray:
        """Return each sample's label as a float32."""
        for code, label in enumerate(self.labels):
            if isinstance(label, str) or abs(label) > _LARGEST:
                self._refuse(
                    self.lines[self.codes == code][0], f"the target {label!r} is no float32"
                )
        return np.array(self.labels, np.float32)[self.codes]

    def _parse(self, lines: list[str], first_line: int) -> tuple[np.ndarray, ...]:
        """Return the samples' line numbers, codes and lengths, and all their indices and values."""
        samples, bodies = [], []
        for number, line in enumerate(lines, first_line):
            # Word processors write their own minus sign.
            if fields := line.partition("#")[0].replace("\u2212", "-").split(None, 1):
                label, body = fields[0], _QUERY.sub("", "".join(fields[1:]))
                if ":" in label or "," in label or _NOT_FINITE.fullmatch(label):
                    self._refuse(
                        number, f"{label[:40]!r} is not one label: a word or a finite number"
                    )
                if bad := _NO_PAIR.search(f" {body}"):
                    wanted = (
                        "a finite number"
                        if _NOT_FINITE.fullmatch(bad[1])
                        else "an index:value pair"
                    )
                    self._refuse(number, f"{bad[1]!r} is not {wanted}")
                code = self._codes.setdefault(canonical(label), len(self._codes))
                samples.append((number, code, body.count(":")))
                bodies.append(body)
        numbers, codes, lengths = np.array(samples, np.int64).reshape(-1, 3).T
        pairs = np.loadtxt([" ".join(bodies).replace(":", " ")]) if lengths.any() else np.empty(0)
        (indices, values), line_of = pairs.reshape(-1, 2).T, np.repeat(numbers, lengths)
        for at in np.flatnonzero(indices > MAX_FEATURES):
            self._refuse(line_of[at], f"an index is over the limit of {MAX_FEATURES:,}")
        for at in np.flatnonzero(np.abs(values) > _LARGEST):
            self._refuse(line_of[at], f"the value {values[at]:g} is too large for float32")
        places = line_of * (MAX_FEATURES + 1) + indices.astype(np.int64)
        order = places.argsort(kind="stable")
        for at in order[:-1][np.diff(places[order]) == 0]:
            self._refuse(line_of[at], f"the index {indices[at]:.0f} stands twice")
        return (
            numbers,
            codes,
            lengths,
            indices[order].astype(np.int32),
            values[order].astype(np.float32),
        )

    def _refuse(self, line: int, fault: str) -> NoReturn:
        raise InputError(f"{self.path}, line {line}: {fault}.")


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
