"""TSAOptimizer in a loop of the user's own. test_contract.py has it beside the callback."""

import copy
import io
import subprocess
import sys
from functools import partial

import pytest
import torch
from padded import N, Reader, dict_loss, large_batches, loader_of
from recipes import CLOSE, batches, sgd, train
from torch.testing import assert_close
from toys import Net, Points, Sizes, loader, replay

from tsa import TSABatchCallback, TSAOptimizer
from tsa.errors import InputError
from tsa.schedules import NormTest


def wrapped(net, *sizes, **options):
    schedule = Sizes(*sizes) if sizes else None
    return TSAOptimizer(net.configure_optimizers(), schedule, verbose=False, **options)


def run(net, optimizer, data):
    for batch in data:
        optimizer.zero_grad()
        net.loss(batch).backward()
        optimizer.step()


def in_order(size=48):
    return batches(Points(size), shuffle=False)


def large_steps(size=48, k=4):
    ids = torch.arange(size).split(4 * k)
    return replay([each.tolist() for each in ids], Net(optimizer=sgd(0.1 * k)), Points(size))


def saved_and_opened(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_importing_it_imports_no_framework():
    program = "import sys, tsa; tsa.TSAOptimizer; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    heavy = {"pytorch_lightning", "lightning", "hydra", "wandb", "transformers", "omegaconf"}
    assert "torch" in modules and not heavy & set(modules)


@pytest.mark.parametrize("make", [sgd(0.05, momentum=0.9), partial(torch.optim.AdamW, lr=0.01)])
def test_the_default_rule_gives_the_callbacks_weights(make):
    def data():
        return loader(Points(600), 4, shuffle=False)

    callback = TSABatchCallback(keep_recipe=True, micro_batch=None)
    theirs = train(callback, Net(optimizer=make), data, max_epochs=2)
    net = Net(optimizer=make)
    optimizer = wrapped(net)
    for _ in range(2):
        run(net, optimizer, optimizer.batches(data()))
    assert optimizer.updates == callback.updates < 300
    assert torch.equal(net.weights(), theirs.weights())


def test_a_loop_without_batches_states_its_size_and_flushes():
    net = Net()
    optimizer = wrapped(net, 20, batch_size=4)
    run(net, optimizer, in_order(12))
    assert optimizer.updates == 0 and "The last 3 steps wait" in str(optimizer.summary)
    optimizer.flush()
    assert optimizer.updates == 1
    assert_close(net.weights(), large_steps(12, k=3), **CLOSE)


def test_a_loop_that_accumulates_by_itself_keeps_its_steps():
    net = Net()
    optimizer = wrapped(net, 4, 16)
    for index, batch in enumerate(optimizer.batches(loader(Points(52), 2, shuffle=False))):
        (net.loss(batch) / 2).backward()
        if index % 2:
            optimizer.step()
            optimizer.zero_grad()
    theirs = Net()
    replay([[0, 1, 2, 3]], theirs, Points(52))
    theirs.make_optimizer = sgd(0.4)
    ids = [each.tolist() for each in torch.arange(4, 52).split(16)]
    assert_close(net.weights(), replay(ids, theirs, Points(52)), **CLOSE)


@pytest.mark.parametrize("is_fused", [False, True])
def test_a_loss_scaler_changes_nothing_and_an_overflow_loses_only_its_step(is_fused):
    def weights(is_scaled):
        net = Net(optimizer=partial(torch.optim.AdamW, lr=0.01, fused=is_fused))
        optimizer, scaler = wrapped(net, 12), torch.amp.GradScaler("cpu", enabled=is_scaled)
        for index, batch in enumerate(optimizer.batches(in_order())):
            optimizer.zero_grad()
            if index == 4 and not is_scaled:
                continue
            scaler.scale(net.loss(batch) * (torch.inf if index == 4 else 1)).backward()
            if index % 2:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
        return net.weights()

    assert_close(weights(True), weights(False), **CLOSE)


@pytest.mark.parametrize("is_inside", [True, False])
def test_accelerate_may_wrap_it_or_be_wrapped(is_inside):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), Reader()
    wrap = partial(TSAOptimizer, schedule=Sizes(4 * N), verbose=False)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    optimizer = ours = wrap(optimizer) if is_inside else optimizer
    model, optimizer, data = accelerator.prepare(model, optimizer, loader_of())
    if not is_inside:
        optimizer = ours = wrap(optimizer)
    for batch in ours.batches(data, partial(dict_loss, model)):
        accelerator.backward(dict_loss(model, batch))
        optimizer.step()
        optimizer.zero_grad()
    assert_close(model.weights(), large_batches(4), **CLOSE)


@pytest.mark.parametrize("is_inside", [True, False])
def test_fabric_may_wrap_it_or_be_wrapped(is_inside):
    from lightning_fabric import Fabric

    fabric, model = Fabric(accelerator="cpu"), Reader()
    wrap = partial(TSAOptimizer, schedule=Sizes(4 * N), verbose=False)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    optimizer = fabric.setup_optimizers(wrap(optimizer) if is_inside else optimizer)
    optimizer = optimizer if is_inside else wrap(optimizer)
    data = fabric.setup_dataloaders(loader_of())
    for batch in optimizer.batches(data, partial(dict_loss, model)):
        optimizer.zero_grad()
        fabric.backward(dict_loss(model, batch))
        optimizer.step()
    assert_close(model.weights(), large_batches(4), **CLOSE)
    assert optimizer.updates == 4


def test_accelerates_own_accumulation_still_ends_an_epoch_at_its_last_batch():
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), Reader()
    inner, data = torch.optim.SGD(model.parameters(), 0.1), loader_of(batch_size=N // 2)
    ours = TSAOptimizer(inner, Sizes(N, 5 * N), verbose=False)
    model, optimizer, data = accelerator.prepare(model, ours, data)
    steps = []
    for batch in ours.batches(data, partial(dict_loss, model)):
        with accelerator.accumulate(model):
            accelerator.backward(dict_loss(model, batch))
            optimizer.step()
            optimizer.zero_grad()
        steps.append(accelerator.sync_gradients)
    assert steps == [False, True] * 16 and ours.updates == 1 + 3


@pytest.mark.parametrize("stop", [2, 7])
@pytest.mark.parametrize("skips_by_itself", [False, True])
def test_a_loop_resumes_between_updates(stop, skips_by_itself):
    def loop(model, optimizer, first=0, last=None):
        data = list(loader_of())[0 if skips_by_itself else first :]
        for index, batch in enumerate(optimizer.batches(data, partial(dict_loss, model))):
            if skips_by_itself and index < first:
                continue
            optimizer.zero_grad()
            dict_loss(model, batch).backward()
            optimizer.step()
            if index + 1 == last:
                break
        return model.weights()

    def made(model):
        return model, TSAOptimizer(torch.optim.Adam(model.parameters()), Sizes(32), verbose=False)

    model, optimizer = made(Reader())
    loop(model, optimizer, last=stop)
    later = made(copy.deepcopy(model))
    later[1].load_state_dict(saved_and_opened(optimizer.state_dict()))
    assert torch.equal(loop(*later, first=stop), loop(*made(Reader())))


def test_its_state_and_the_plain_optimizers_open_in_each_other():
    net = Net(optimizer=torch.optim.Adam)
    ours, plain = wrapped(net, 8), net.configure_optimizers()
    run(net, ours, ours.batches(in_order()))
    plain.load_state_dict(saved_and_opened(ours.state_dict()))
    again = wrapped(net, 8)
    again.load_state_dict(plain.state_dict())
    assert_close(list(again.state.values()), list(ours.state.values()))


def test_an_optimizer_with_no_scaling_rule_stays_the_users_own_and_says_so():
    ours, theirs = Net(optimizer=torch.optim.Rprop), Net(optimizer=torch.optim.Rprop)
    optimizer = wrapped(ours, 16)
    with pytest.warns(UserWarning, match="no scaling rule is known for Rprop"):
        run(ours, optimizer, optimizer.batches(in_order()))
    run(theirs, theirs.configure_optimizers(), in_order())
    assert torch.equal(ours.weights(), theirs.weights()) and "Rprop" in str(optimizer.summary)


def test_the_summary_is_printed_once_when_the_optimizer_is_dropped(capsys):
    net = Net()
    optimizer = TSAOptimizer(net.configure_optimizers(), Sizes(4, 8, 20))
    run(net, optimizer, optimizer.batches(in_order(32)))
    del optimizer
    said = capsys.readouterr().err
    assert said.count("8 steps in 3 updates. The batch grew from 4 samples to at most 20.") == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: TSAOptimizer(net), "wraps one torch optimizer"),
        (lambda net: TSAOptimizer(net.configure_optimizers(), "recipe"), "must be an instance"),
        (lambda net: TSAOptimizer(net.configure_optimizers(), NormTest()), "measures the model"),
        (lambda net: wrapped(net, batch_size=0), "batch_size"),
        (lambda net: wrapped(net).batches(in_order(), "loss"), "loss_fn must be a function"),
        (lambda net: wrapped(net).batches(in_order(), torch.nn.MSELoss()), "lambda batch"),
        (lambda net: run(net, (o := wrapped(net)).optimizer, o.batches(in_order())), "Step the"),
        (lambda net: run(net, wrapped(net), in_order()), "give it batch_size"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Net())
