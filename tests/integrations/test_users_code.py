"""What a user's hooks, loaders and optimizers do under keep_recipe, against the plain run."""

import itertools
import math
import signal
import weakref
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ThroughputMonitor
from recipes import CLOSE, N, batches, keeping, pass_sizes, sgd, train
from torch import nn
from torch.optim.lr_scheduler import LinearLR, ReduceLROnPlateau
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader
from toys import Net, Points

from tsa import TSABatchCallback
from tsa.schedules import Constant, RecipeTSA

K, STEPS = 8, 160
either_way = pytest.mark.parametrize("micro_batch", [None, "auto"])


class Slope(pl.LightningModule):
    """Its loss is linear, so SGD ends in the same place whatever k is."""

    def __init__(self, optimizer=None, width=3):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))
        self.make_optimizer = optimizer or sgd(0.01)

    def training_step(self, batch, batch_idx):
        return -(batch @ self.weight).mean()

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def beside_plain(module, micro_batch="auto", rows=None, **options):
    rows = torch.ones(N * STEPS // 2, 3) if rows is None else rows
    options = {"data": lambda: DataLoader(rows, N), "max_epochs": 2, **options}
    callback = keeping(K * N, micro_batch=micro_batch)
    ours, plain = (train(each, module(), **options) for each in (callback, None))
    assert callback.updates <= plain.trainer.global_step / 4
    return ours, plain


def assert_same_end(ours, plain):
    assert ours.trainer.global_step == plain.trainer.global_step
    assert_close(ours.weight, plain.weight, atol=1e-4, rtol=0)


def hooked(hook, action):
    """A `Slope` that calls `action` with itself in that hook."""

    def method(self, *args):
        action(self)
        return getattr(Slope, hook)(self, *args)

    return type("Hooked", (Slope,), {hook: lambda self, *args, **_: method(self, *args)})


@either_way
@pytest.mark.filterwarnings("ignore:Detected call of")
@pytest.mark.parametrize("hook", ["on_train_batch_end", "optimizer_step", "training_step"])
def test_a_scheduler_that_is_stepped_by_hand_keeps_its_pace(hook, micro_batch):
    class Decaying(hooked(hook, lambda module: module.decay.step())):
        def configure_optimizers(self):
            self.decay = LinearLR(optimizer := super().configure_optimizers(), 1.0, 0.0, STEPS)
            return optimizer

    ours, plain = beside_plain(Decaying, micro_batch)
    assert ours.decay.last_epoch == STEPS
    assert_same_end(ours, plain)


@either_way
@pytest.mark.parametrize(
    "hook", ["on_train_batch_start", "optimizer_step", "on_before_optimizer_step"]
)
def test_a_rate_that_a_hook_sets_is_scaled_once(hook, micro_batch):
    def warm_up(module):
        module.trainer.optimizers[0].param_groups[0]["lr"] = 1e-4 * (module.global_step + 1)

    assert_same_end(*beside_plain(hooked(hook, warm_up), micro_batch))


@either_way
@pytest.mark.parametrize("edit", [lambda g: g.mul_(0.5), lambda g: g.add_(0.3)])
def test_an_edit_after_backward_counts_once_for_each_batch(edit, micro_batch):
    module = hooked("on_after_backward", lambda module: edit(module.weight.grad))
    assert_same_end(*beside_plain(module, micro_batch))


@pytest.mark.parametrize("micro_batch", [None, "auto", K * N])
@pytest.mark.parametrize(
    "hook", ["on_before_zero_grad", "on_before_optimizer_step", "on_train_batch_end"]
)
@pytest.mark.filterwarnings("ignore:micro_batch")
def test_an_average_of_the_weights_lags_by_as_many_steps(hook, micro_batch):
    class Averaged(hooked(hook, lambda module: module.mean.lerp_(module.weight.detach(), 0.03))):
        def __init__(self):
            super().__init__()
            self.register_buffer("mean", torch.ones(3))

    lags = [(m.weight - m.mean).mean().item() / 0.01 for m in beside_plain(Averaged, micro_batch)]
    assert lags[0] == pytest.approx(lags[1], abs=K / 2 + 0.5)


def test_a_step_hook_of_the_optimizer_runs_at_each_step_and_meets_the_users_settings():
    def noting(parameters):
        optimizer = torch.optim.AdamW(parameters, lr=0.01)
        optimizer.met = []
        for register in (optimizer.register_step_pre_hook, optimizer.register_step_post_hook):
            register(lambda o, *_: o.met.append({**o.param_groups[0], "params": None}))
        return optimizer

    ours, plain = (m.trainer.optimizers[0].met for m in beside_plain(partial(Slope, noting)))
    assert ours == plain
    assert len(ours) == 2 * STEPS


def test_a_signal_within_the_update_is_handled_once_the_settings_are_back(tmp_path):
    class Interrupted(torch.optim.SGD):
        def step(self, closure=None):
            signal.raise_signal(signal.SIGUSR1)
            return super().step(closure)

    module, path = Slope(partial(Interrupted, lr=0.01)), tmp_path / "signal.ckpt"
    options = {"data": lambda: DataLoader(torch.ones(K * N, 3), N), "max_epochs": 1}
    earlier = signal.signal(signal.SIGUSR1, lambda *_: module.trainer.save_checkpoint(path))
    try:
        train(keeping(K * N), module, **options)
    finally:
        signal.signal(signal.SIGUSR1, earlier)
    resumed = train(keeping(K * N), Slope(), ckpt_path=path, **options | {"max_epochs": 2})
    assert resumed.trainer.optimizers[0].param_groups[0]["lr"] == 0.01
    assert resumed.weight[0].item() == pytest.approx(1 + 2 * K * 0.01, abs=0.011)


@either_way
def test_a_new_optimizer_takes_over_in_the_midst_of_a_run(micro_batch):
    def swap(module):
        if module.global_step == 37:
            module.make_optimizer = sgd(0.03)
            module.trainer.strategy.setup_optimizers(module.trainer)

    assert_same_end(*beside_plain(hooked("on_train_batch_start", swap), micro_batch))


@either_way
def test_the_accumulation_and_the_loaders_batch_may_change(micro_batch):
    class Changing(Slope):
        def train_dataloader(self):
            return DataLoader(torch.ones(256, 3), (N, 2)[self.current_epoch % 2])

    options = {"data": None, "max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}
    others = [pl.callbacks.GradientAccumulationScheduler({1: 2, 2: 1})]
    assert_same_end(*beside_plain(Changing, micro_batch, others=others, **options))


@either_way
def test_sgd_that_is_always_clipped_moves_as_far(micro_batch):
    rows = 0.1 + torch.randn(N * STEPS // 2, 50, generator=torch.Generator().manual_seed(0))
    module = partial(Slope, width=50)
    assert_same_end(*beside_plain(module, micro_batch, rows, gradient_clip_val=0.5))


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, partial(torch.optim.SGD, momentum=0.5)])
@pytest.mark.parametrize("schedule", [Constant, "accelerated"])
def test_a_weight_that_few_batches_reach_decays_as_much(optimizer, schedule):
    class Rare(Slope):
        def training_step(self, batch, batch_idx):
            loss = 0 * self.weight.sum()
            return loss + 0 * self.rare.sum() if batch_idx % K == 2 else loss

    def decays(callback):
        module = Rare(partial(optimizer, lr=0.01, weight_decay=0.1))
        module.rare = nn.Parameter(torch.ones(2))
        train(callback, module, lambda: DataLoader(torch.ones(4 * N * STEPS, 3), N), max_epochs=1)
        return [math.log(weights[0].item()) for weights in (module.weight, module.rare)]

    fixed = Constant(K * N)
    fixed.accelerates = schedule == "accelerated"
    ours = decays(TSABatchCallback(fixed, keep_recipe=True))
    assert ours == pytest.approx(decays(None), rel=0.03)


def test_radam_stays_adaptive():
    # The gradient is so small that only an adaptive step gets anywhere.
    module = partial(Slope, partial(torch.optim.RAdam, lr=0.01, betas=(0.9, 0.95)))
    ours, plain = beside_plain(module, rows=torch.full((4 * N * STEPS, 3), 1e-3))
    assert (ours.weight[0] - 1) > 0.25 * (plain.weight[0] - 1) > 1


def test_early_stopping_and_a_plateau_scheduler_do_not_take_waiting_for_a_plateau():
    class Validated(Slope):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.training_step(batch, batch_idx))

        def configure_optimizers(self):
            plateau = ReduceLROnPlateau(optimizer := super().configure_optimizers(), patience=1)
            options = {"interval": "step", "frequency": 4, "monitor": "val_loss", "strict": False}
            return [optimizer], [{"scheduler": plateau, **options}]

    others, val = [EarlyStopping("val_loss", patience=1)], DataLoader(torch.ones(N, 3), N)
    callback = keeping(40 * N)
    rows = partial(DataLoader, torch.ones(N * STEPS, 3), N)
    ours = train(callback, Validated(), rows, val, others, max_epochs=1, val_check_interval=4)
    assert (ours.trainer.global_step, callback.updates) == (STEPS, STEPS / 4)
    assert ours.weight[0].item() == pytest.approx(1 + 0.01 * STEPS, abs=1e-4)


def test_a_throughput_monitor_counts_every_sample_and_operation():
    class Rows(pl.loggers.logger.DummyLogger):
        def log_metrics(self, metrics, step=None):
            self.last = metrics if "train/batches" in metrics else self.last

    def counts(callback):
        module, logger = Net(), Rows()
        module.flops_per_batch, logger.last = 1000, None
        others = [ThroughputMonitor(lambda batch: len(batch["y"]), window_size=2)]
        data = partial(batches, Points(N * 48))
        train(
            callback, module, data, others=others, logger=logger, max_epochs=1, log_every_n_steps=6
        )
        last = logger.last
        flops = last["train/device/flops_per_sec"] / last["train/device/batches_per_sec"]
        return last["train/batches"], last["train/samples"], round(flops)

    assert counts(keeping(K * N, micro_batch="auto")) == counts(None)


# Where merging would change the run


class Counted(Slope):
    """Each sample has a weight of its own, which rises by 1 whenever it is trained on."""

    def __init__(self):
        super().__init__(sgd(float(N)), width=N * STEPS)

    def training_step(self, batch, batch_idx):
        return -self.weight[batch].mean()


def test_a_loader_may_write_every_batch_into_one_buffer():
    buffer = torch.empty(N, dtype=torch.long)

    def fill(ids):
        return buffer.copy_(torch.tensor(ids))

    reusing = partial(DataLoader, range(N * STEPS), N, collate_fn=fill)
    ours, _ = beside_plain(Counted, data=reusing, max_epochs=1)
    assert_close(ours.weight, torch.full((N * STEPS,), 2.0))


def test_running_out_of_memory_on_the_way_to_the_device_loses_nothing():
    class Cramped(Counted):
        def transfer_batch_to_device(self, batch, device, dataloader_idx):
            if len(batch) > 3 * N:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            return batch

    with pytest.warns(UserWarning, match="ran out of memory"):
        ours, _ = beside_plain(Cramped, rows=torch.arange(N * STEPS), max_epochs=1)
    assert_close(ours.weight, torch.full((N * STEPS,), 2.0))


class Recurrent(Net):
    carried = None

    def loss(self, batch):
        x = batch["x"]
        if self.carried is not None and len(self.carried) == len(x):
            x = x + self.carried / 2
        self.carried = x.detach()
        return super().loss({**batch, "x": x})


class LateContrast(Net):
    def loss(self, batch):
        loss, views = super().loss(batch), self.net(batch["x"])
        return loss + (views @ views.T).logsumexp(1).mean() if self.global_step >= 24 else loss


class RisingContrast(Net):
    def loss(self, batch):
        views = self.net(batch["x"])
        weight = max(0.0, (self.global_step - 20) / 8)
        return super().loss(batch) + weight * (views @ views.T).logsumexp(1).mean()


class LateTeacher(Net):
    def __init__(self):
        super().__init__()
        self.register_buffer("teacher", torch.zeros(8, 4))

    def loss(self, batch):
        if self.current_epoch:
            self.teacher.lerp_(self.net[0].weight.detach(), 0.1)
        return super().loss(batch)


@pytest.mark.parametrize("module", [Recurrent, LateContrast, RisingContrast, LateTeacher])
def test_a_step_that_keeps_a_state_or_mixes_samples_is_not_merged_even_if_it_starts_late(module):
    options = {"data": lambda: batches(Points(16 * N)), "max_epochs": 3}
    auto, apart = (train(keeping(16, micro_batch=m), module(), **options) for m in ("auto", None))
    assert_close(auto.weights(), apart.weights(), atol=2e-3, rtol=0)
    assert set(pass_sizes(auto)[-16:]) == {N}


class Switching(Slope):
    calls = 0

    def training_step(self, batch, batch_idx):
        self.calls += 1
        return super().training_step(batch, batch_idx) * (1 if self.calls < 50 else 0.1)


def decay_rate(module):
    module.trainer.optimizers[0].param_groups[0]["lr"] *= 0.99


def shorten_run(module):
    if module.global_step == 43:
        module.trainer.fit_loop.epoch_loop.max_steps = 45


def hook_gradient(module):
    calls = itertools.count(1)
    module.weight.register_hook(lambda gradient: gradient / next(calls))


@pytest.mark.parametrize(
    "module",
    [
        Switching,
        hooked("training_step", decay_rate),
        hooked("on_train_batch_end", shorten_run),
        hooked("on_train_start", hook_gradient),
    ],
    ids=["counter", "rate", "max_steps", "gradient hook"],
)
def test_what_counts_on_every_step_gets_every_step(module):
    assert_same_end(*beside_plain(module))


def test_a_running_maximum_is_no_counter():
    class Noting(Slope):
        largest = 0

        def training_step(self, batch, batch_idx):
            self.largest = max(self.largest, len(batch))
            return super().training_step(batch, batch_idx)

    assert beside_plain(Noting)[0].largest > N


def test_a_frozen_backbones_activations_limit_a_merged_batch_too():
    class Backbone(Slope):
        def __init__(self, is_trained):
            super().__init__(width=1024)
            self.backbone, self.rows = nn.Linear(1, 1024).requires_grad_(is_trained), []

        def training_step(self, batch, batch_idx):
            self.rows.append(len(batch))
            return self.backbone(batch).tanh().mean(1).matmul(self.weight).mean()

    data = partial(DataLoader, torch.ones(512, 64, 1), N)
    trained, frozen = (
        max(train(keeping(512, micro_batch="auto"), Backbone(each), data, max_epochs=1).rows)
        for each in (True, False)
    )
    assert N < frozen <= 2 * trained < 512


class PeakBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.storages, self.peak = weakref.WeakValueDictionary(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **kwargs or {})
        for tensor in tree_leaves(output):
            if isinstance(tensor, torch.Tensor) and tensor.numel() > 4000:
                self.storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
                self.peak = max(self.peak, sum(s.nbytes() for s in self.storages.values()))
        return output


def peak_copies(callback, **options):
    with PeakBytes() as watch:
        module = Net(optimizer=torch.optim.AdamW)
        module.net[3] = nn.Sequential(
            nn.Linear(8, 256), *(nn.Linear(256, 256) for _ in range(12)), nn.Linear(256, 8)
        )
        train(callback, module, **options)
    return watch.peak / (4 * 12 * 256 * 256)


@pytest.mark.parametrize(
    ("options", "most"),
    [({"keep_recipe": True}, 1.5), ({"keep_recipe": True, "micro_batch": "auto"}, 1.5), ({}, 4.2)],
)
def test_the_extra_memory_is_bounded_with_a_checkpoint_between_updates(tmp_path, options, most):
    def peak(callback):
        others = [ModelCheckpoint(tmp_path, every_n_train_steps=7)]
        return peak_copies(callback, others=others, enable_checkpointing=True, max_steps=26)

    callback = TSABatchCallback(RecipeTSA(haste=100, max_batch=12) if options else None, **options)
    assert 0.5 < peak(callback) - peak(None) <= most


@pytest.mark.parametrize("schedule", [Constant(4), RecipeTSA(1e-3, min_batch=8), RecipeTSA(0)])
def test_updates_of_a_step_or_less_take_no_copy_of_the_weights(schedule):
    callback = TSABatchCallback(schedule, keep_recipe=True)
    ours, plain = (peak_copies(c, max_steps=3, accumulate_grad_batches=3) for c in (callback, None))
    assert callback.summary.steps == 3 and ours - plain <= 0.1


# Without keep_recipe


def test_an_earlier_callback_is_given_the_loss_of_the_whole_batch():
    class Listener(pl.Callback):
        def on_train_batch_end(self, trainer, module, outputs, *_):
            self.loss = outputs["loss"]

    points = Points(32)
    listener, whole = Listener(), Net().loss({"x": points.x, "y": points.y})
    train(
        TSABatchCallback(Constant(32)), data=lambda: batches(points), others=[listener], max_steps=1
    )
    assert_close(listener.loss, whole.detach(), **CLOSE)
