"""Checkpoints in format 1, which the release 34f4ab2 wrote at step 60 of these runs."""

import importlib
from functools import partial
from pathlib import Path

import pytest
import torch
from toys import Net, Points, Stream, fit, loader

from tsa import TSABatchCallback
from tsa.moved_modules import MOVED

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
    callback, train = (
        TSABatchCallback(micro_batch=8),
        loader(Stream() if name == "stream" else Points()),
    )
    fit(callback, module, train, ckpt_path=path, max_steps=80)
    sizes, samples, weights = RELEASED[name]
    assert [len(batch) for batch in module.batches()[::4]] == sizes
    assert module.batches()[0][:4] == samples
    assert module.weights()[:3].tolist() == pytest.approx(weights, abs=1e-5)
    assert callback.updates == 80


def test_every_moved_module_is_found_under_its_released_path():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
