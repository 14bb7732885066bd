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
from tsa.schedules import Constant, NormTest, RecipeTSA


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


ONLY_TORCH = """
import importlib.metadata as metadata, re, sys

def required(name):
    lines = [line for line in metadata.requires(name) or () if "extra ==" not in line]
    return {re.match(r"[\\w.-]+", line)[0].lower().replace("_", "-") for line in lines}

kept = {"tsa", "torch", "numpy", "mpmath", "markupsafe", *required("torch")}
for module, names in metadata.packages_distributions().items():
    if kept.isdisjoint(name.lower().replace("_", "-") for name in names):
        sys.modules[module] = None

import torch, tsa
from torch import nn

class Reader(nn.Sequential):
    def forward(self, input_ids, attention_mask):
        return (super().forward(input_ids) * attention_mask[..., None]).square().mean()

layer = nn.Sequential(nn.Linear(128, 512), nn.GELU(), nn.Linear(512, 128))
model = Reader(nn.Embedding(9, 128), layer)
mask = (torch.arange(40) < torch.tensor([40] + [4] * 31)[:, None]).long()
tsa.unpad(model)
optimizer = tsa.TSAOptimizer(torch.optim.AdamW(model.parameters()))
for batch in optimizer.batches([{"input_ids": mask, "attention_mask": mask}] * 12):
    optimizer.zero_grad()
    model(**batch).backward()
    optimizer.step()
assert optimizer.summary.skipped > 0.2 and optimizer.updates
assert sys.modules["pytorch_lightning"] is None and "tsa.resizing" not in sys.modules
# The program ends amid an epoch.
next(batches := optimizer.batches([{"input_ids": mask}] * 2))
"""


def test_it_trains_and_unpads_with_torch_and_numpy_alone_and_exits_with_no_traceback():
    done = subprocess.run([sys.executable, "-c", ONLY_TORCH], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "12 steps in" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "make", [partial(torch.optim.RMSprop, lr=0.003), partial(torch.optim.AdamW, lr=0.01)]
)
def test_the_default_rule_gives_the_callbacks_weights(make):
    def data():
        return loader(Points(600), 4, shuffle=False)

    # So small a model saves little by a larger k.
    schedule = RecipeTSA(haste=8)
    callback = TSABatchCallback(schedule, keep_recipe=True, micro_batch=None)
    theirs = train(callback, Net(optimizer=make), data, max_epochs=2)
    net = Net(optimizer=make)
    optimizer = TSAOptimizer(
        net.configure_optimizers(), RecipeTSA(haste=8), verbose=False, steps=300
    )
    for _ in range(2):
        run(net, optimizer, optimizer.batches(data()))
    assert optimizer.updates == callback.updates < 280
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
                return copy.deepcopy(model), saved_and_opened(optimizer.state_dict())
        return model.weights()

    def made(model):
        return model, TSAOptimizer(torch.optim.Adam(model.parameters()), Sizes(32), verbose=False)

    model, state = loop(*made(Reader()), last=stop)
    later = made(model)
    later[1].load_state_dict(state)
    assert torch.equal(loop(*later, first=stop), loop(*made(Reader())))


def test_its_state_and_the_plain_optimizers_open_in_each_other():
    net = Net(optimizer=torch.optim.Adam)
    ours, plain = wrapped(net, 8), net.configure_optimizers()
    run(net, ours, ours.batches(in_order()))
    plain.load_state_dict(saved_and_opened(ours.state_dict()))
    again = wrapped(net, 8)
    again.load_state_dict(plain.state_dict())
    assert_close(list(again.state.values()), list(ours.state.values()))


def test_accelerates_save_state_keeps_an_open_update(tmp_path):
    from accelerate import Accelerator

    def trained(data, is_resumed):
        accelerator, net = Accelerator(cpu=True), Net(optimizer=torch.optim.Adam)
        net, adam = accelerator.prepare(net, net.configure_optimizers())
        optimizer = TSAOptimizer(adam, Constant(16), batch_size=4, verbose=False)
        if is_resumed:
            accelerator.load_state(tmp_path)
        else:
            run(net, optimizer, data[:6])
            accelerator.save_state(tmp_path)
        run(net, optimizer, data[6:])
        return net.weights()

    assert torch.equal(*(trained(list(in_order()), each) for each in (False, True)))


@pytest.mark.parametrize("make", [sgd(), torch.optim.AdamW])
def test_the_dummy_step_of_a_distributed_checkpoint_is_none_of_the_runs(make):
    from torch.distributed.checkpoint.state_dict import _init_optim_state

    def trained(saves):
        net = Net(optimizer=make)
        optimizer = wrapped(net, 16)
        for batch in optimizer.batches(in_order()):
            run(net, optimizer, [batch])
            optimizer.zero_grad()
            if saves:
                _init_optim_state(optimizer)
        return net.weights()

    assert torch.equal(trained(saves=True), trained(saves=False))


def test_a_dropped_one_leaves_the_optimizer_as_it_was():
    net = Net()
    optimizer = wrapped(net, 16, batch_size=4)
    inner = optimizer.optimizer
    run(net, optimizer, in_order(8))
    del optimizer
    run(net, inner, in_order(4))
    assert_close(net.weights(), large_steps(4, k=1), **CLOSE)


def test_the_sum_of_bfloat16_gradients_loses_none_of_a_thousand():
    model = torch.nn.ParameterList([torch.zeros(1, dtype=torch.bfloat16)])
    sgd = torch.optim.SGD(model.parameters(), 1e-3)
    optimizer = TSAOptimizer(sgd, Constant(1000), batch_size=1, model=model, verbose=False)
    model[0].grad = torch.ones_like(model[0])
    for _ in range(1000):
        optimizer.step()
    assert model[0].item() == pytest.approx(-1, abs=0.01)


def test_adafactors_scheduler_finds_a_state_after_the_first_step():
    from transformers.optimization import Adafactor, AdafactorSchedule

    net = Net(optimizer=Adafactor)
    scheduler = AdafactorSchedule(inner := net.configure_optimizers())
    optimizer = TSAOptimizer(inner, Constant(16), verbose=False)
    for batch in optimizer.batches(in_order(36)):
        run(net, optimizer, [batch])
        scheduler.step()
    assert optimizer.updates == 1 + 2


def test_haste_0_follows_a_batch_that_the_user_lowers():
    net = Net()
    optimizer = TSAOptimizer(net.configure_optimizers(), RecipeTSA(haste=0), verbose=False)
    for size in (16, 4):
        run(net, optimizer, optimizer.batches(loader(Points(48), size)))
    assert optimizer.updates == 3 + 12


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
    assert (
        said.count("8 steps in 3 updates. Your batch has 4 samples, and the updates had 4 to 20.")
        == 1
    )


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
