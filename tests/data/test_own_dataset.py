import random

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from torch.utils.data import Dataset, TensorDataset

from tsa.data import own_dataset
from tsa.data.own_dataset import OwnDataset
from tsa.errors import InputError

ROWS = np.arange(60.0).reshape(20, 3)


class Rows(Dataset):
    def __init__(self, rows=ROWS, noise=lambda: 0):
        self.rows, self.noise, self.reads = rows, noise, 0

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.reads += 1
        return self.rows[index] + self.noise(), 5 + index % 3


def loaded(*sets, **options):
    source = OwnDataset(*sets, **options)
    source.setup()
    return source


def global_noise():
    return random.random() + np.random.rand() + torch.rand(()).item()


def test_arrays_and_ints_become_float32_and_labels_from_zero():
    source = loaded(Rows(), Rows(), classes=[7, 5])
    inputs, labels = next(iter(source.test_dataloader()))
    assert (source.input_shape, source.num_classes) == ((3,), 2)
    assert_close(inputs[:3], torch.tensor(ROWS[[0, 2, 3]], dtype=torch.float32))
    assert_close(labels[:3], torch.tensor([1, 0, 1]))


def test_plain_tensors_are_gathered():
    source = loaded(TensorDataset(torch.tensor(ROWS), torch.arange(20) % 3), classes=[2, 1])
    expected = torch.tensor(ROWS[[2, 1]], dtype=torch.float32), torch.tensor([0, 1])
    assert_close(source.train_set.gather(torch.tensor([1, 0])), expected)


def test_float_targets_mean_no_classes():
    source = loaded([([1.0, 2.0], 0.5), ([3.0, 4.0], 1.5)])
    assert source.num_classes is None
    assert_close(source.train_set[1], (torch.tensor([3.0, 4.0]), torch.tensor(1.5)))


def test_the_fingerprint_sees_through_augmentation_which_goes_on():
    first, second = (loaded(Rows(noise=global_noise)) for _ in range(2))
    changed = ROWS.copy()
    changed[13, 1] = -1
    assert not torch.equal(first.train_set[0][0], first.train_set[0][0])
    assert first.fingerprint() == second.fingerprint()
    assert first.fingerprint() != loaded(Rows(changed, global_noise)).fingerprint()


def test_the_fingerprint_is_stable_under_a_private_generator():
    first, second = (loaded(Rows(noise=np.random.default_rng(seed).random)) for seed in (1, 2))
    assert first.fingerprint() == second.fingerprint()


def test_loading_leaves_the_global_generators_as_they_were():
    def seed():
        random.seed(3), np.random.seed(3), torch.manual_seed(3)

    seed()
    expected = global_noise()
    seed()
    loaded(Rows(noise=global_noise)).fingerprint()
    assert global_noise() == expected


@pytest.mark.parametrize(("shift", "trusted"), [(5, True), (0, False)])
def test_listed_targets_spare_a_pass_only_if_they_are_right(monkeypatch, shift, trusted):
    monkeypatch.setattr(own_dataset, "SPOT_CHECKS", 4)
    rows = Rows()
    rows.targets = [shift + index % 3 for index in range(20)]
    source = loaded(rows, classes=[5, 6, 7])
    assert (rows.reads < 20) == trusted
    assert [int(source.train_set[at][1]) for at in range(20)] == [at % 3 for at in range(20)]


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        ([[]], "no sample"),
        ([Dataset()], "map-style"),
        ([[{"x": 1, "y": 0}]], "pair"),
        ([[(Image.new("L", (2, 2)), 0)]], "ToTensor"),
        ([[([1.0], 0), ([1.0, 2.0], 1)]], "Sample 1"),
        ([[([1.0], 0), ([1.0], 0.5)]], "whole and float"),
        ([Rows(), [([1.0], 5)]], "test set"),
        ([Rows(), [(ROWS[0], 9)]], "label 9"),
    ],
)
def test_data_that_cannot_be_used_is_refused_with_the_cause(sets, cause):
    with pytest.raises(InputError, match=cause):
        loaded(*sets)
