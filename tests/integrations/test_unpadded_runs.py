"""Unpadding in the callback and in TSAOptimizer, and a loop whose batches are left alone."""

import copy
import gc
from functools import partial

import pytest
import torch
from padded import N, Reader, ReaderModule, dict_loss, loader_of, sentences, wide_reader
from pytorch_lightning.callbacks import ModelCheckpoint
from recipes import keeping, train
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from tsa import TSABatchCallback, TSAOptimizer
from tsa.schedules import Constant
from tsa.unpadding import Unpadding, unpad

SIZE = 32
wide_batches = partial(loader_of, sentences(12 * SIZE), SIZE)


def wrapped(model, k=4, size=SIZE, kind=torch.optim.SGD):
    return TSAOptimizer(kind(model.parameters(), 0.01), Constant(k * size), verbose=False)


def never_called(batch):
    raise AssertionError("The loss was called outside the loop.")


def run(model, optimizer, data, loss_fn=never_called, stop=None):
    """Return the weights. With `stop`, return what a checkpoint after that step holds."""
    for step, batch in enumerate(optimizer.batches(data, loss_fn), 1):
        optimizer.zero_grad()
        dict_loss(model, batch).backward()
        optimizer.step()
        if step == stop:
            return copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    return model.weights()


def test_the_loop_gets_the_loaders_own_objects_and_none_is_read_early():
    batches, read, model = list(loader_of()), [], Reader()
    optimizer = wrapped(model, size=N)
    for batch in optimizer.batches((read.append(x) or x for x in batches), never_called):
        assert batch is read[-1]
        dict_loss(model, batch).backward()
        optimizer.step()
    assert (len(read), optimizer.updates) == (16, 4)


def test_a_loader_that_keeps_its_own_place_loses_no_batch_and_none_is_saved():
    class Placed:
        place = 0

        def __len__(self):
            return len(batches)

        def __iter__(self):
            while self.place < len(batches):
                self.place += 1
                yield batches[self.place - 1]

    batches, model, loader, straight = list(loader_of()), Reader(), Placed(), Reader()
    weights, state = run(model, wrapped(model, size=N), loader, stop=5)
    assert not any(getattr(x, "shape", ())[:1] == (N,) for x in tree_leaves(state))
    model.load_state_dict(weights)
    (second := wrapped(model, size=N)).load_state_dict(state)
    expected = run(straight, wrapped(straight, size=N), batches)
    assert torch.equal(run(model, second, loader), expected)


def test_a_compiled_module_may_be_the_loss_function():
    model = Reader()
    run(model, optimizer := wrapped(model, size=N), loader_of(), torch.compile(model))
    assert "16 steps in 4 updates" in str(optimizer.summary)


def test_a_loss_function_turns_unpadding_on_until_the_optimizer_is_dropped():
    plain, model = wide_reader(), wide_reader()
    expected = run(plain, other := wrapped(plain), wide_batches(), loss_fn=None)
    assert Unpadding.of(plain) is None and not other.summary.skipped
    assert_close(run(model, optimizer := wrapped(model), wide_batches()), expected)
    real = sum(map(len, sentences(12 * SIZE)))
    padding = 1 - real / sum(batch["input_ids"].numel() for batch in wide_batches())
    assert optimizer.summary.padding == pytest.approx(padding, abs=0.02)
    assert 0.4 * padding < optimizer.summary.skipped <= padding
    del optimizer
    gc.collect()
    assert Unpadding.of(model) is None


def test_the_users_own_unpadding_is_reported_and_left_on():
    handle = unpad(model := wide_reader())
    run(model, optimizer := wrapped(model), wide_batches(), loss_fn=None)
    assert optimizer.summary.skipped == handle.summary.skipped > 0
    del optimizer
    callback = keeping(SIZE, micro_batch="auto")
    train(callback, ReaderModule(model), wide_batches, max_epochs=1)
    assert Unpadding.of(model) is handle and callback.summary.skipped > 0


@pytest.mark.parametrize("stop", [1, 6])
def test_an_unpadded_loop_with_dropout_resumes_bit_for_bit(stop):
    def made():
        torch.manual_seed(1)
        model = wide_reader(0.1)
        return model, wrapped(model, kind=torch.optim.Adam)

    data = list(wide_batches())
    straight = run(*(whole := made()), data)
    states, randomness = run(*made(), data, stop=stop), torch.get_rng_state()
    for each, state in zip(later := made(), states, strict=True):
        each.load_state_dict(state)
    torch.set_rng_state(randomness)
    assert torch.equal(run(*later, data[stop:]), straight)
    assert later[1].updates == whole[1].updates and later[1].summary.skipped > 0.2


@pytest.mark.parametrize("keep_recipe", [True, False])
def test_an_unpadded_fit_with_dropout_resumes_bit_for_bit(tmp_path, keep_recipe):
    def fit(**options):
        schedule = Constant(4 * SIZE if keep_recipe else SIZE)
        callback = TSABatchCallback(schedule, micro_batch="auto", keep_recipe=keep_recipe)
        module = ReaderModule(wide_reader(0.1), torch.optim.Adam, 1e-3)
        train(callback, module, partial(wide_batches, shuffle=True), max_epochs=1, **options)
        assert Unpadding.of(module) is None
        return module.weights(), callback.summary

    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1)
    weights, summary = fit(others=[saver], enable_checkpointing=True)
    assert summary.skipped > 0.2
    for step in (1, 6):
        resumed, again = fit(ckpt_path=tmp_path / f"step={step}.ckpt")
        assert torch.equal(resumed, weights) and again.updates == summary.updates
