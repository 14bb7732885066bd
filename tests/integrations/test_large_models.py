"""Frozen weights, sparse gradients, loss scalers and compiled modules."""

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from recipes import GAN, N, batches, keeping, pass_sizes, sgd, train
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves
from toys import Net, Points

from tsa import TSABatchCallback
from tsa.optim import buckets
from tsa.optim.gradient_view import GradientView
from tsa.schedules import AutoTSA, Constant


class FlatAutoTSA(AutoTSA):
    """As a user's subclass, it gets a flat copy of the gradient."""

    def update(self, step):
        self.length = len(step.gradient)
        super().update(step)


class WithTable(Net):
    def __init__(self, kind, **options):
        super().__init__(**options)
        self.table = nn.Embedding(200_000, 4, sparse=kind == "sparse")
        nn.init.zeros_(self.table.weight).requires_grad_(kind != "frozen")

    def loss(self, batch):
        return super().loss({**batch, "x": batch["x"] + self.table(batch["id"] % 7)})


@pytest.mark.parametrize("kind", ["frozen", "sparse", "dense"])
def test_tsa_auto_reads_in_place_what_a_users_schedule_gets_flat(kind):
    ours, users = (TSABatchCallback(rule(), set_step_size=True) for rule in (AutoTSA, FlatAutoTSA))
    in_place, flat = (train(callback, WithTable(kind), max_steps=20) for callback in (ours, users))
    assert users.schedule.length == 800_058
    assert ours.schedule.metrics() == pytest.approx(users.schedule.metrics(), rel=0.02)
    assert_close(in_place.weights(), flat.weights(), atol=5e-3, rtol=0)
    held = sum(x.nbytes for x in tree_leaves(ours.state_dict()) if isinstance(x, torch.Tensor))
    assert held == 2 * 4 * (58 if kind == "frozen" else 800_058)


@pytest.mark.parametrize("callback", [TSABatchCallback, lambda: keeping(3 * N)])
def test_a_sparse_gradient_stays_sparse_and_resumes_exactly(tmp_path, callback):

    saver = ModelCheckpoint(tmp_path, "saved", every_n_train_steps=5)
    straight = train(
        callback(), WithTable("sparse"), others=[saver], enable_checkpointing=True, max_steps=9
    )
    resumed = train(callback(), WithTable("sparse"), ckpt_path=tmp_path / "saved.ckpt", max_steps=9)
    assert straight.table.weight.grad.is_sparse
    assert torch.equal(resumed.weights(), straight.weights())


def test_a_layer_may_be_unfrozen_in_the_midst_of_a_run():
    class Thawing(Net):
        def on_train_epoch_start(self):
            self.net[0].requires_grad_(self.current_epoch > 0)

    ours, users = TSABatchCallback(AutoTSA()), TSABatchCallback(FlatAutoTSA())
    for callback in (ours, users):
        module = Thawing()
        module.net[0].requires_grad_(False)
        train(callback, module, max_steps=20)
    assert ours.schedule.metrics() == pytest.approx(users.schedule.metrics(), rel=0.02)


def test_products_in_buckets_are_those_of_flat_vectors(monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_SIZE", 10)
    torch.manual_seed(0)
    weights = [nn.Parameter(torch.zeros(shape)) for shape in [(), (3,), (7, 5), (2, 3, 4, 2), (4,)]]
    flats, running = [], 0.0
    for _ in range(2):
        for weight in weights:
            weight.grad = torch.randn(weight.shape)
        weights[3].grad = weights[3].grad.contiguous(memory_format=torch.channels_last)
        flats.append(torch.cat([weight.grad.reshape(-1) for weight in weights]))
        view = GradientView(
            weights, {p: p.grad for p in weights if p.grad is not None}, torch.device("cpu")
        )
        running = view.blend_into(running, 0.5, 2.0, coarse=False)
    total = flats[0] + 2 * flats[1]
    assert_close(view.inner(view, running), flats[1] @ total)
    assert_close(view.inner(running, running), total @ total)


def halved(scale):
    scaler = torch.amp.GradScaler("cpu", init_scale=scale, growth_interval=3)
    return {"plugins": [MixedPrecision("16-mixed", "cpu", scaler)]}


class Listening(Constant):
    reads_gradient = reads_split = True
    told = ()

    def update(self, step):
        split = vars(step.split).values() if step.split else ()
        self.told += ((step.number, float(step.gradient.norm()), *split),)


@pytest.mark.parametrize("keep_recipe", [False, True])
@pytest.mark.parametrize("fused", [False, True])
def test_a_schedule_reads_the_gradient_unscaled(keep_recipe, fused):
    def told(**options):
        callback = TSABatchCallback(Listening(2 * N), keep_recipe=keep_recipe)
        train(callback, Net(optimizer=sgd(fused=fused)), max_steps=6, **options)
        return torch.tensor(callback.schedule.told)

    assert_close(told(**halved(256.0)), told(), atol=1e-3, rtol=0.02)


@pytest.mark.parametrize("keep_recipe", [False, True])
@pytest.mark.parametrize("fused", [False, True])
def test_a_step_that_the_scaler_skips_is_no_update(keep_recipe, fused):
    class Counting(Net):
        moves, before = 0, None

        def on_train_batch_start(self, *_):
            self.before = self.weights()

        def on_train_batch_end(self, *_):
            self.moves += not torch.equal(self.weights(), self.before)

    callback = TSABatchCallback(Listening(2 * N), keep_recipe=keep_recipe)
    module = train(callback, Counting(optimizer=sgd(fused=fused)), max_steps=12, **halved(2.0**21))
    assert 0 < callback.updates == module.moves < 12 / (1 + keep_recipe)
    assert [number for number, *_ in callback.schedule.told] == list(range(1, module.moves + 1))


def test_a_gan_under_a_scaler_that_changes_between_its_steps_trains_as_in_full_precision():
    half, full = (train(keeping(3 * N), GAN(), max_epochs=1, **o) for o in (halved(16.0), {}))
    assert_close(half.weights(), full.weights(), atol=5e-3, rtol=0)


def compiled(module):
    return torch.compile(module, backend="aot_eager")


class Unlogged(Net):
    def training_step(self, batch, batch_idx):
        return self.loss(batch)


def test_a_compiled_module_has_the_curvature_of_the_eager_one():
    callbacks = [TSABatchCallback(Constant(), set_step_size=True) for _ in range(2)]
    for callback, module in zip(callbacks, (compiled(Unlogged()), Unlogged()), strict=True):
        train(callback, module, max_steps=1)
    assert pytest.approx(callbacks[1].constants.L) == callbacks[0].constants.L


@pytest.mark.parametrize(
    "callback",
    [
        lambda: TSABatchCallback(AutoTSA(n0=7), micro_batch="auto"),
        lambda: keeping(4, 12, 20, 28, 44, micro_batch="auto"),
    ],
)
def test_a_compiled_modules_micro_batches_keep_to_powers_of_two(callback):
    module = Net(optimizer=sgd(0.8))
    module.net = torch.compile(module.net, backend="eager")
    train(callback(), module, lambda: batches(Points(400)), max_steps=90)
    # The first ones include those that measure.
    assert {8} < set(pass_sizes(module)[5:]) <= {4, 8, 16, 32, 64, 128, 256}
