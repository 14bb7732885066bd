import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from sklearn.metrics import log_loss
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tsa.data.digits import Digits
from tsa.data.holding_out import held_out, held_out_stretches
from tsa.data.own_dataset import OwnDataset
from tsa.data.quadratic import QuadraticNoise
from tsa.data.sets import TensorSet
from tsa.errors import InputError
from tsa.models.mlp import MLP


def loaded(source):
    source.setup()
    return source


def rows(*sets):
    return sorted((x.flatten().tolist(), int(y)) for samples in sets for x, y in samples)


def test_the_parts_make_up_the_whole_whatever_the_seed():
    torch.manual_seed(1)
    np.random.seed(1)
    split, whole = loaded(Digits(val=0.2)), loaded(Digits())
    assert (len(split.train_set), len(split.val_set)) == (1150, 288)
    assert rows(split.train_set, split.val_set) == rows(whole.train_set)
    assert_close(
        split.val_set.labels.bincount() * 5, whole.train_set.labels.bincount(), atol=5, rtol=0
    )
    assert split.fingerprint() == Digits(val=0.2).fingerprint() != whole.fingerprint()


def test_with_nothing_held_out_the_fingerprint_is_that_of_format_1():
    assert Digits().fingerprint() == "f45cab156f4018f0"
    assert loaded(Digits()).val_dataloader() == []


def test_no_class_loses_its_last_sample():
    classes = np.array([0, 1, 1, 2, 3, 3, 3, 4])
    assert set(classes[~held_out(8, 0.8, classes)]) == {0, 1, 2, 3, 4}


def test_a_fraction_that_leaves_nothing_is_refused():
    with pytest.raises(InputError, match="none of the 10"):
        held_out(10, 0.99)


@pytest.mark.parametrize(("size", "stretches"), [(100, 1), (1000, 3), (100_000, 10)])
def test_text_is_held_out_in_a_few_stretches(size, stretches):
    held = held_out_stretches(size, 0.1)
    assert held.sum() == size // 10
    assert (np.diff(held.astype(int)) == 1).sum() == stretches


def test_a_set_that_gives_one_sample_at_a_time_and_a_stream_are_split_too():
    pairs = [(torch.tensor([float(n)]), n % 2) for n in range(20)]
    own = loaded(OwnDataset(pairs, val=0.2))
    assert rows(own.train_set, own.val_set) == rows(pairs)
    assert sorted(int(label) for _, label in own.val_set) == [0, 0, 1, 1]
    assert QuadraticNoise(val=0.1).describe() == [
        "Data: endless training, 1,024 validation samples of shape 20."
    ]


def test_the_description_has_the_splits_and_the_classes():
    assert Digits(classes=[3, 8], val=0.5).describe() == [
        "Data: 129 training, 129 validation, 99 test samples of shape 1×8×8.",
        "2 classes: 3 (66), 8 (63).",
    ]


def test_a_loader_takes_a_batch_by_one_gather_and_another_collate_function_sees_samples(
    monkeypatch,
):
    source = loaded(Digits())
    source.batch_size = 5
    monkeypatch.setattr(TensorSet, "__getitem__", None)
    inputs, labels = next(iter(source.test_dataloader()))
    assert_close([inputs, labels], [source.test_set.inputs[:5], source.test_set.labels[:5]])
    backwards = DataLoader(
        source.test_set, 5, collate_fn=lambda batch: torch.utils.data.default_collate(batch[::-1])
    )
    assert_close(next(iter(backwards)), [inputs.flip(0), labels.flip(0)])


def test_memory_is_pinned_where_there_is_a_gpu(monkeypatch):
    sources = loaded(Digits()), loaded(QuadraticNoise())
    for has_gpu in (False, True):
        monkeypatch.setattr(torch.cuda, "is_available", lambda found=has_gpu: found)
        assert [source.train_dataloader().pin_memory for source in sources] == [has_gpu] * 2


def test_validation_and_test_metrics_are_means_over_the_split_without_the_l2_term():
    torch.manual_seed(0)
    source, model = loaded(Digits(val=0.2)), MLP((1, 8, 8), 10, l2=1.0)
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    for split, run in (("val", trainer.validate), ("test", trainer.test)):
        samples = getattr(source, f"{split}_set")
        chances = model(samples.inputs).detach().double().softmax(1)
        assert run(model, source, verbose=False)[0] == pytest.approx(
            {
                f"{split}_loss": log_loss(samples.labels, chances),
                f"{split}_accuracy": np.mean((chances.argmax(1) == samples.labels).numpy()),
            }
        )
