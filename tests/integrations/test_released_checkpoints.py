"""Checkpoints of these runs, in format 1 from the release 34f4ab2 and in format 2 from e8b0caa."""

import importlib
from functools import partial
from pathlib import Path

import pytest
import torch
from recipes import one_cycle, train
from toys import Net, Points, Stream, fit, loader

from tsa import TSABatchCallback
from tsa.moved_modules import MOVED
from tsa.schedules import Constant

# What the release went on to: every fourth batch's size, the next samples, the first weights.
RELEASED = {
    "plain": ([9, 10, 11, 13, 13], [13, 5, 11, 17], [-0.12601286, 0.11050047, -0.75550425]),
    "frozen": ([9, 10, 10, 11, 13], [23, 22, 13, 5], [0.06592087, 0.10030293, -0.84584492]),
    "stream": ([10, 11, 13, 13, 15], [34, 20, 16, 45], [-0.19349314, 0.17711343, -0.93072486]),
}


@pytest.mark.parametrize("name", RELEASED)
def test_it_goes_on_as_the_release_did(name):
    path = Path(__file__).parent / "format_1" / f"{name}.ckpt"
    assert torch.load(path, weights_only=True)["callbacks"]["TSABatchCallback"]["format"] == 1
    module = Net(optimizer=partial(torch.optim.SGD, lr=0.8))
    module.net[0].bias.requires_grad_(name != "frozen")
    callback, data = (
        TSABatchCallback(micro_batch=8),
        loader(Stream() if name == "stream" else Points()),
    )
    fit(callback, module, data, ckpt_path=path, max_steps=80)
    sizes, samples, weights = RELEASED[name]
    assert [len(batch) for batch in module.batches()[::4]] == sizes
    assert module.batches()[0][:4] == samples
    assert module.weights()[:3].tolist() == pytest.approx(weights, abs=1e-5)
    assert callback.updates == 80


def resumed(name, callback):
    path = Path(__file__).parent / "format_2" / f"{name}.ckpt"
    state = torch.load(path, weights_only=True)["callbacks"]["TSABatchCallback"]
    assert state["format"] == 2 and state["processes"][0]["accumulations"][0]["gradients"]
    return train(callback, Net(0.0, one_cycle), ckpt_path=path, max_epochs=6)


def test_a_kept_recipe_goes_on_from_between_two_updates_as_the_release_did():
    module = resumed("between", callback := TSABatchCallback(Constant(16), keep_recipe=True))
    assert module.batches()[0] == [36, 40, 19, 38] and callback.updates == 24
    weights = [-0.29676113, -0.23214905, -0.58001208]
    assert module.weights()[:3].tolist() == pytest.approx(weights, abs=1e-5)


def test_the_default_rule_takes_over_the_releases_state():
    module = resumed("default", callback := TSABatchCallback(keep_recipe=True))
    assert module.batches()[0] == [1, 17] and module.trainer.global_step == 78
    assert 41 < callback.updates <= 41 + 78 - 50
    weights = [-0.37544903, -0.23048650, -0.62214714]
    assert module.weights()[:3].tolist() == pytest.approx(weights, abs=0.1)


def test_every_moved_module_is_found_under_its_released_path():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
