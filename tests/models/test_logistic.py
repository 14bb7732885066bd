import numpy as np
import pytest
import torch
from scipy.special import expit, logsumexp
from torch.testing import assert_close

from tsa.data.downloaded import MNIST, FashionMNIST
from tsa.models import logistic
from tsa.models.logistic import Logistic

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(30, 6))
LABELS = RNG.integers(0, 2, 30)


def test_the_binary_loss_is_the_papers():
    model = Logistic((2, 3), 2, l2=0.3).double()
    assert not model.weight.any()
    model.weight.data = torch.tensor(x := RNG.normal(size=6))
    inputs = torch.tensor(ROWS).view(30, 2, 3)
    expected = np.logaddexp(0, -(2 * LABELS - 1) * (ROWS @ x)).mean() + 0.15 * x @ x
    assert model.training_step((inputs, torch.tensor(LABELS)), 0).item() == pytest.approx(expected)
    assert_close(model.scores(inputs).softmax(1)[:, 1], torch.tensor(expit(ROWS @ x)))


def test_more_classes_take_a_softmax():
    model = Logistic((6,), 3, l2=0.3).double()
    model.weight.data = torch.tensor(x := RNG.normal(size=(3, 6)))
    logits = ROWS @ x.T
    expected = (logsumexp(logits, 1) - logits[range(30), LABELS]).mean() + 0.15 * (x**2).sum()
    loss = model.training_step((torch.tensor(ROWS), torch.tensor(LABELS)), 0)
    assert loss.item() == pytest.approx(expected)


def test_the_hessian_at_zero_is_a_quarter_of_the_gram_matrix():
    model = Logistic((6,), 2, l2=0.3).double()
    loss = model.training_step((torch.tensor(ROWS), torch.tensor(LABELS)), 0)
    (gradient,) = torch.autograd.grad(loss, model.weight, create_graph=True)
    (column,) = torch.autograd.grad(gradient[0], model.weight)
    assert_close(column, torch.tensor(ROWS.T @ ROWS / 120 + 0.3 * np.eye(6))[0])


def test_ell_is_known_only_with_an_l2_term():
    assert Logistic((6,), 2).known_constants() == {"ell": 0.01}
    assert Logistic((6,), 2, l2=0).known_constants() == {}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.parametrize(("features", "classes"), [(1, 2), (2, 3), (300, 2)])
def test_smoothness_is_numpys_even_with_no_gap_in_the_spectrum(
    monkeypatch, sparse, one_pass, features, classes
):
    monkeypatch.setattr(logistic, "MAX_GRAM_FEATURES", 4096 * one_pass)
    rows = RNG.normal(size=(500, features)) * (RNG.random((500, features)) < 0.1)
    inputs = torch.tensor(rows, dtype=torch.float32)
    calls = []

    def passes():
        calls.append(1)
        return ((part.to_sparse() if sparse else part, None) for part in inputs.split(128))

    expected = np.linalg.eigvalsh(rows.T @ rows / 500)[-1] / (4 if classes == 2 else 2)
    measured = Logistic((features,), classes, l2=0).smoothness(passes)
    assert measured == pytest.approx(expected, rel=1e-4)
    assert len(calls) <= (1 if one_pass else 40)


@pytest.mark.parametrize(
    ("source", "classes", "expected"),
    [
        (MNIST, [0, 8], 14.33773479),
        (MNIST, [3, 5], 11.30611528),
        (MNIST, [4, 9], 10.57773459),
        (FashionMNIST, [0, 6], 36.65808024),
    ],
)
def test_smoothness_on_real_data_is_the_float64_value(data_dir, source, classes, expected):
    data = source(data_dir, classes=classes)
    data.setup()
    parts = torch.arange(len(data.train_set)).split(2048)
    measured = Logistic(data.input_shape, 2).smoothness(lambda: map(data.train_set.gather, parts))
    assert measured == pytest.approx(expected, rel=1e-5)
