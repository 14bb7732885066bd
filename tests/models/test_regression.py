import numpy as np
import pytest
import torch

from tsa.data.libsvm import LibSVM
from tsa.data.own_dataset import OwnDataset
from tsa.errors import InputError
from tsa.models.cnn import CNN
from tsa.models.logistic import Logistic
from tsa.models.mlp import MLP


@pytest.mark.parametrize("model", [Logistic, MLP, CNN])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_without_classes_the_loss_is_the_mean_squared_error(model, shape):
    torch.manual_seed(0)
    inputs, targets = torch.rand(5, 1, 4, 4), torch.randn(5, *shape)
    module = model((1, 4, 4), None, target_shape=shape)
    errors = module(inputs).detach().numpy().ravel() - targets.numpy().ravel()
    metrics = module.metrics((inputs, targets))
    assert (list(metrics), metrics["loss"].item()) == (["loss"], pytest.approx(np.mean(errors**2)))


def test_the_smoothness_of_ridge_regression_is_its_hessians_top_eigenvalue():
    rows = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
    found = Logistic((4,), None, l2=0.5).smoothness(lambda: [(torch.from_numpy(rows), None)])
    assert found == pytest.approx(np.linalg.eigvalsh(2 * rows.T @ rows / 30)[-1] + 0.5, rel=1e-3)


def libsvm(tmp_path, targets, **options):
    (tmp_path / "a").write_text("".join(f"{target} 1:1\n" for target in targets))
    source = LibSVM(tmp_path / "a", **options)
    source.setup()
    return source


def test_real_values_in_a_libsvm_file_are_targets_as_they_stand(tmp_path):
    source = libsvm(tmp_path, [0.25, -3.5, 7])
    assert (source.num_classes, source.train_set.labels.tolist()) == (None, [0.25, -3.5, 7])
    assert "regression" in source.describe()[1]
    assert libsvm(tmp_path, [0.25, -3.5, 7], task="classification").num_classes == 3
    with pytest.raises(InputError, match="line 2: the target 'b'"):
        libsvm(tmp_path, [1, "b"], task="regression")


def test_many_whole_numbers_that_repeat_stay_classes_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="data.task=regression"):
        assert libsvm(tmp_path, [*range(1990, 2020)] * 3).num_classes == 30


def test_the_task_overrules_the_type_of_a_users_targets():
    for targets, task, classes in (([1, 5], "regression", None), ([1.0, 5.0], "classification", 2)):
        source = OwnDataset([(torch.ones(2), target) for target in targets], task=task)
        source.setup()
        assert source.num_classes == classes
        assert source.train_set[1][1].item() == (1 if classes else 5)
