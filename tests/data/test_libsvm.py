import numpy as np
import pytest
import torch
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from torch.testing import assert_close

from tsa.data import libsvm
from tsa.data.libsvm import LibSVM
from tsa.errors import InputError

PLAIN = "+1 1:0.5 3:-2\n-1 2:1e-1\n+1\n-1 1:4 2:5 3:6\n"
INPUTS = torch.tensor([[0.5, 0, -2], [0, 0.1, 0], [0, 0, 0], [4, 5, 6]])


@pytest.fixture
def read(tmp_path):
    def read(content, test=None, **options):
        (path := tmp_path / "train").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        if test is not None:
            (tmp_path / "test").write_text(test)
            options["test_path"] = tmp_path / "test"
        source = LibSVM(path, **options)
        source.setup()
        return source

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.rstrip(),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(" ", "\t").encode("utf-8-sig"),
        PLAIN.replace(" ", "\u00a0").replace("-", "\u2212"),
        ("# café\n\n" + PLAIN.replace("\n", "  # 1:2\n \n")).encode("cp1252"),
        "1 0:.5 2:-2.\n-1 1:0.1\n1.0\n-1.0 0:4 1:5 2:6\n",
        "10 qid:1 3:-2 1:0.5\n9 qid:1 2:0.1 7:0\n10 qid:2\n9 1:4 2:5 3:6\n",
        "yes 1:0.5 3:-2\nno 2:0.1\nyes\nno 1:4 2:5 3:6\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as cp1252")
def test_every_spelling_of_a_file_gives_the_same_samples(read, content):
    source = read(content)
    assert torch.equal(source.train_set.inputs, INPUTS)
    assert source.train_set.labels.tolist() == [1, 0, 1, 0]
    assert source.test_set is None
    assert source.fingerprint() == read(PLAIN).fingerprint()


def test_the_base_does_not_matter_even_if_the_first_feature_never_occurs(read):
    assert read("a 1:1\nb 2:1").fingerprint() == read("a 2:1\nb 3:1").fingerprint()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:nan", "not a finite number"),
        ("1 2:-inf", "not a finite number"),
        ("1 2:1e39", "too large"),
        ("nan 2:1", "a finite number"),
        ("1 2:1 1:1 2:3", "index 2 stands twice"),
        ("1 2:", "'2:' is not an index:value pair"),
        ("1 2:0,5", "not an index:value pair"),
        ("1 -2:1", "not an index:value pair"),
        ("1 2:1:3 4", "not an index:value pair"),
        ("2:1 3:1", "not one label"),
        ("1,2 3:1", "one label"),
        ("Total", "not a sample"),
        ("1 99999999999999999999999:1", "over the limit"),
    ],
)
def test_a_bad_line_is_named_by_its_number(read, line, cause):
    with pytest.raises(InputError, match=f"train, line 7: .*{cause}"):
        read(f"# comment\n\n{PLAIN}{line}\n{PLAIN}")


def test_line_numbers_hold_past_the_first_block(read):
    with pytest.raises(InputError, match="line 120001: the index 1 stands twice"):
        read(PLAIN * 30_000 + "1 1:1 1:1")


@pytest.mark.parametrize("content", ["", "# nothing\n", "1\n2\n", "1 1:1\n1 2:1\n", b"\x89PNG\xff"])
def test_a_file_with_nothing_to_learn_is_refused(read, content):
    with pytest.raises(InputError):
        read(content)


def test_too_many_labels_are_refused(read, monkeypatch):
    monkeypatch.setattr("tsa.data.source.MAX_CLASSES", 3)
    with pytest.raises(InputError, match=r"classes, over the limit of 3"):
        read("1 1:1\n2 1:1\n3 1:1\n4 1:1\n")


def test_one_huge_index_costs_one_feature(read):
    source = read(PLAIN + "1 99999999:7")
    assert source.feature_indices.tolist() == [1, 2, 3, 99_999_999]
    assert source.train_set[4][0].tolist() == [0, 0, 0, 7]


def test_the_test_file_takes_the_training_files_features_and_labels(read):
    source = read(PLAIN, test="1.0 0:9 3:1 8:2\n", classes=["+1", -1])
    assert source.test_set.inputs.tolist() == [[0, 0, 1]]
    assert source.test_set.labels.tolist() == [0]
    with pytest.raises(InputError, match=r"test, line 2: .*label 5"):
        read(PLAIN, test="1 1:1\n5 1:1\n")


def test_sparse_batches_hold_the_rows_that_scikit_learn_wrote(tmp_path, monkeypatch):
    monkeypatch.setattr(libsvm, "MAX_DENSE_CELLS", 0)
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(200, 40)) * (rng.random((200, 40)) < 0.05)).astype(np.float32)
    labels = rng.integers(0, 3, 200)
    dump_svmlight_file(rows, labels, path := str(tmp_path / "rows"))
    source = LibSVM(path, test_path=path, classes=[0, 1])
    source.setup()
    expected = torch.tensor(rows[labels < 2])
    indices = torch.tensor(rng.integers(0, len(expected), 300))
    inputs, targets = source.train_set.gather(indices)
    assert source.sparse and inputs.is_sparse
    assert_close(inputs.to_dense(), expected[indices])
    assert_close(targets, torch.tensor(labels[labels < 2])[indices])
    assert_close(source.train_set[-1][0].to_dense(), expected[-1])
    assert_close(next(iter(source.test_dataloader()))[0].to_dense(), expected)


def test_heart_scale_is_what_scikit_learn_reads(data_dir):
    rows, labels = load_svmlight_file(path := f"{data_dir}/libsvm/heart_scale")
    source = LibSVM(path)
    source.setup()
    assert_close(source.train_set.inputs, torch.tensor(rows.toarray(), dtype=torch.float32))
    assert source.train_set.labels.tolist() == (labels > 0).tolist()
