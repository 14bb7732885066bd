import hashlib
import pickle
import socket
import struct
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch.testing import assert_close
from torchvision import datasets

from tsa.data.digits import Digits
from tsa.data.downloaded import CIFAR10, MNIST, FashionMNIST
from tsa.errors import InputError

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 5, 5), dtype=np.uint8)
LABELS = np.array([2, 0, 1, 2, 1, 0], np.uint8)


def loaded(source):
    source.prepare_data()
    source.setup()
    return source


def write_mnist(root, pixels=PIXELS):
    folder = root / "MNIST" / "raw"
    folder.mkdir(parents=True)
    for split in ("train", "t10k"):
        for name, array in ((f"{split}-images-idx3", pixels), (f"{split}-labels-idx1", LABELS)):
            stored = struct.pack(f">{array.ndim + 1}i", 2048 + array.ndim, *array.shape)
            stored += array.tobytes()
            (folder / f"{name}-ubyte").write_bytes(stored)
    return folder


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def refuse(*args, **kwargs):
        raise URLError("no network")

    for module in (datasets.mnist, datasets.cifar):
        monkeypatch.setattr(module, "download_and_extract_archive", refuse)


def test_every_fifth_digit_is_a_test_sample():
    pixels, labels = load_digits(return_X_y=True)
    source = loaded(Digits())
    assert (source.input_shape, source.num_classes, len(source.train_set)) == ((1, 8, 8), 10, 1438)
    inputs, targets = map(torch.cat, zip(*source.test_dataloader(), strict=True))
    assert_close(inputs.flatten(1), torch.tensor(pixels[4::5] / 16, dtype=torch.float32))
    assert_close(targets, torch.tensor(labels[4::5]))


def test_a_gather_equals_collated_samples():
    samples = loaded(Digits()).train_set
    collated = torch.utils.data.default_collate([samples[at] for at in (7, 0, 7)])
    assert_close(list(samples.gather(torch.tensor([7, 0, 7]))), collated)


def test_classes_are_numbered_as_listed_and_samples_keep_their_order(tmp_path):
    write_mnist(tmp_path)
    samples = loaded(MNIST(tmp_path, classes=[2, 0])).train_set
    assert samples.labels.tolist() == [0, 1, 0, 1]
    assert_close(samples.inputs[:, 0], torch.tensor(PIXELS[[0, 1, 3, 5]]) / 255)


@pytest.mark.parametrize(
    ("classes", "cause"), [([0, 11], "11.*lacks"), ([3, 3.0], "twice"), ([3], "two"), ([], "two")]
)
def test_impossible_classes_are_refused_with_the_valid_ones(classes, cause):
    with pytest.raises(InputError, match=f"{cause}.*0, 1, 2, 3, 4, 5, 6, 7, 8, 9"):
        Digits(classes=classes).setup()


def test_the_fingerprint_follows_the_content_and_not_the_files(tmp_path):
    write_mnist(tmp_path / "plain")
    write_mnist(tmp_path / "moved")
    write_mnist(tmp_path / "other", pixels=PIXELS[::-1])
    plain, moved, other = (MNIST(tmp_path / name) for name in ("plain", "moved", "other"))
    assert plain.fingerprint() == moved.fingerprint() != other.fingerprint()
    assert plain.fingerprint() != MNIST(tmp_path / "plain", classes=[1, 0, 2]).fingerprint()


def test_files_that_are_there_are_found_by_the_environment_and_left_alone(tmp_path, monkeypatch):
    write_mnist(tmp_path)
    monkeypatch.setenv("TSA_DATA_DIR", str(tmp_path))
    before = sorted(tmp_path.rglob("*"))
    assert len(loaded(MNIST()).train_set) == 6
    assert sorted(tmp_path.rglob("*")) == before


def test_absent_files_are_downloaded(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.MNIST, "download", lambda self: write_mnist(Path(self.root)))
    assert len(loaded(MNIST(tmp_path)).train_set) == 6


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        (MNIST, "Put train-images-idx3-ubyte.* in .*MNIST.raw"),
        (FashionMNIST, "t10k-labels-idx1-ubyte in .*FashionMNIST.raw"),
        (CIFAR10, "Put data_batch_1.* in .*cifar-10-batches-py"),
    ],
)
def test_a_failed_download_says_where_to_put_which_files(tmp_path, source, advice):
    with pytest.raises(InputError, match=advice):
        source(tmp_path).prepare_data()
    assert not any(path.is_dir() for path in tmp_path.iterdir())


@pytest.mark.parametrize("kept", [0, 10, -3])
def test_a_truncated_file_is_refused(tmp_path, kept):
    (path,) = write_mnist(tmp_path).glob("t10k-images*")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"MNIST.raw is truncated"):
        loaded(MNIST(tmp_path))


def test_cifar_has_its_channels_first_and_refuses_a_truncated_batch(tmp_path, monkeypatch):
    pixels = np.random.default_rng(0).integers(0, 256, (2, 3072), dtype=np.uint8)
    stored = pickle.dumps({"data": pixels, "labels": [1, 0], "label_names": ["a", "b"]})
    (folder := tmp_path / "cifar-10-batches-py").mkdir()
    for name in CIFAR10.files:
        (folder / name).write_bytes(stored)
    md5 = hashlib.md5(stored).hexdigest()
    for split in ("train_list", "test_list"):
        sums = [[name, md5] for name, _ in getattr(datasets.CIFAR10, split)]
        monkeypatch.setattr(datasets.CIFAR10, split, sums)
    monkeypatch.setitem(datasets.CIFAR10.meta, "md5", md5)
    inputs = loaded(CIFAR10(tmp_path)).test_set.inputs
    assert_close(inputs, torch.tensor(pixels).view(2, 3, 32, 32) / 255)
    (folder / "data_batch_3").write_bytes(stored[:100])
    with pytest.raises(InputError, match="batches-py is truncated"):
        loaded(CIFAR10(tmp_path))


def test_real_mnist_is_what_torchvision_reads(data_dir):
    source = loaded(MNIST(data_dir, classes=[0, 8]))
    theirs = datasets.MNIST(data_dir, train=False)
    kept = (theirs.targets == 0) | (theirs.targets == 8)
    assert len(source.train_set) == 11_774
    assert torch.equal(source.test_set.inputs[:, 0], theirs.data[kept] / 255)
    assert torch.equal(source.test_set.labels, (theirs.targets[kept] == 8).long())


def test_a_server_that_falls_silent_ends_the_download(tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("tsa.data.downloaded.TIMEOUT", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/"
        monkeypatch.setattr(datasets.MNIST, "mirrors", [address])
        with pytest.raises(InputError, match=r"Could not download MNIST.*timed out"):
            MNIST(tmp_path).prepare_data()
    assert socket.getdefaulttimeout() is None
