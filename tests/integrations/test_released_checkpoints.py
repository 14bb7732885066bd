"""Checkpoints of these runs: format 1 from the release 34f4ab2, 2 from e8b0caa, 3 from 971e8d5."""

from functools import partial
from pathlib import Path

import pytest
import torch
from padded import Reader, ReaderModule, loader_of
from recipes import keeping, one_cycle, sums_of, train
from torch.testing import assert_close
from toys import Net, Points, Stream, fit, loader

from tsa import TSABatchCallback, TSAOptimizer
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
    saved = torch.load(Path(__file__).parent / "format_2/default.ckpt", weights_only=True)
    start = saved["state_dict"]["net.0.weight"].flatten()[:3]
    released = torch.tensor([-0.37544903, -0.23048650, -0.62214714])
    # The rule has changed since, but most of the way is the same.
    assert (module.weights()[:3] - released).norm() < (start - released).norm() / 2


FORMAT_3 = Path(__file__).parent / "format_3"
assert_equal = partial(assert_close, atol=0, rtol=0)


def test_the_callback_keeps_the_weights_and_the_sum_of_regrouped_batches():
    old = torch.load(FORMAT_3 / "regrouped.ckpt", weights_only=True)
    (own,) = old["callbacks"]["TSABatchCallback"]["processes"]
    assert [item["role"] for item in own["waiting"]] == ["dealt"] * 2
    module, steps = ReaderModule(optimizer=torch.optim.Adam), []

    def compare(batch, index):
        if not steps:
            assert_equal(module.state_dict(), old["state_dict"])
            assert_equal(module.optimizers().state_dict()["state"], adam)
            (now,) = callback.state_dict()["processes"]
            assert_equal(sums_of(now), sums_of(own))
        steps.append(index)

    module.on_train_batch_start, adam = compare, old["optimizer_states"][0]["state"]
    callback = keeping(32, micro_batch="auto")
    train(callback, module, loader_of, ckpt_path=FORMAT_3 / "regrouped.ckpt", max_epochs=1)
    assert steps == list(range(6, 16)) and callback.updates == 4


def test_the_callback_goes_on_from_amid_merged_steps():
    def run(**options):
        callback = keeping(16, micro_batch="auto")
        return train(callback, Net(0.0, one_cycle), max_epochs=1, **options)

    saved = torch.load(FORMAT_3 / "merged.ckpt", weights_only=True)["callbacks"]
    waiting = saved["TSABatchCallback"]["processes"][0]["waiting"]
    assert [item["role"] for item in waiting] == ["merged"] * 2
    assert_close(run(ckpt_path=FORMAT_3 / "merged.ckpt").weights(), run().weights())


def test_the_optimizer_keeps_its_state_and_the_sum_of_regrouped_batches():
    old, model = torch.load(FORMAT_3 / "loop.pt", weights_only=True), Reader()
    (own,) = old["optimizer"]["tsa"]["processes"]
    assert [item["role"] for item in own["loop"]["waiting"]] == ["dealt"] * 2
    model.load_state_dict(old["model"])
    optimizer = TSAOptimizer(torch.optim.Adam(model.parameters()), Constant(32), verbose=False)
    optimizer.load_state_dict(old["optimizer"])
    now = optimizer.state_dict()
    assert_equal(now["state"], old["optimizer"]["state"])
    assert_equal(sums_of(now["tsa"]["processes"][0]), sums_of(own))
    updates = []
    for batch in optimizer.batches(list(loader_of())[6:], model):
        optimizer.zero_grad()
        model(**batch).backward()
        optimizer.step()
        updates.append(optimizer.updates)
    assert updates == [1, 2, 2, 2, 2, 3, 3, 3, 3, 4]


def test_under_the_default_rule_adams_count_of_updates_becomes_one_of_steps():
    old = torch.load(FORMAT_3 / "loop.pt", weights_only=True)["optimizer"]
    assert {float(each["step"]) for each in old["state"].values()} == {1}
    optimizer = TSAOptimizer(torch.optim.Adam(Reader().parameters()), verbose=False)
    old["tsa"] |= {"schedule_class": "RecipeTSA", "schedule": optimizer.schedule.state_dict()}
    optimizer.load_state_dict(old)
    assert {float(each["step"]) for each in optimizer.state.values()} == {4}
    optimizer.load_state_dict(optimizer.state_dict())
    assert {float(each["step"]) for each in optimizer.state.values()} == {4}
