"""Updates inside a step, against a plain run at the smaller batch with its settings scaled."""

import warnings
from functools import partial

import pandas as pd
import pytest
import pytorch_lightning as pl
import tiny_transformers as tiny
import torch
import transformers as hf
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import MixedPrecision
from recipes import Diary, N, batches, keeping, one_cycle, train
from toys import Net, Points, loader

from tsa import InputError, TSABatchCallback, TSAOptimizer
from tsa.schedules import Constant, Milestones, RecipeTSA

assert_close = partial(torch.testing.assert_close, atol=1e-5, rtol=0)
FOUR = {"accumulate_grad_batches": 4, "max_epochs": 2}


def in_order(size=N):
    return partial(loader, Points(64), size, shuffle=False)


def adamw(share=1.0, kind=torch.optim.AdamW, **options):
    """For a batch that is `share` of the one that the settings are tuned for."""
    root = share**0.5
    settings = {"betas": (0.9, 0.99**share), "eps": 1e-3 / root, "weight_decay": 0.1 * root}
    return partial(kind, lr=0.02 * root, **settings | options)


def sgd(share=1.0):
    return partial(torch.optim.SGD, lr=0.2 * share, momentum=0.9, weight_decay=0.01)


def rmsprop(share=1.0):
    return partial(
        torch.optim.RMSprop, lr=0.01 * share**0.5, alpha=0.9**share, eps=0.01 / share**0.5
    )


def coupled_adam(share=1.0):
    return adamw(share, torch.optim.Adam, weight_decay=0.1)


@pytest.mark.parametrize("optimizer", [adamw, sgd, rmsprop, coupled_adam])
@pytest.mark.parametrize(("parts", "clip"), [(1, None), (2, 0.2)])
def test_in_lightning_it_is_a_run_at_the_smaller_batch(optimizer, parts, clip):
    share, callback = parts / 4, keeping(parts * N)
    ours = train(callback, Net(0, optimizer()), in_order(), gradient_clip_val=clip, **FOUR)
    small = {"gradient_clip_val": clip and clip / share**0.5, "max_epochs": 2}
    theirs = train(None, Net(0, optimizer(share)), in_order(parts * N), **small)
    assert_close(ours.weights(), theirs.weights())
    assert (ours.trainer.global_step, callback.updates) == (8, 32 // parts)


def in_own_loop(optimizer, size=N, every=1, **options):
    module = Net()
    optimizer, loaded = optimizer(module.parameters()), in_order(size)()
    optimizer = TSAOptimizer(optimizer, verbose=False, **options) if options else optimizer
    for _ in range(2):
        for number, batch in enumerate(optimizer.batches(loaded) if options else loaded, 1):
            (module.loss(batch) / every).backward()
            if number % every == 0:
                optimizer.step()
                optimizer.zero_grad()
    return module.weights(), optimizer


@pytest.mark.parametrize("parts", [1, 2])
def test_in_a_loop_it_is_a_run_at_the_smaller_batch(parts):
    ours, optimizer = in_own_loop(adamw(), schedule=Constant(parts * N), accumulate=4)
    assert_close(ours, in_own_loop(adamw(parts / 4), parts * N)[0])
    assert (optimizer.summary.steps, optimizer.updates) == (8, 32 // parts)


def test_in_a_loop_a_larger_size_takes_whole_steps():
    ours, _ = in_own_loop(adamw(), schedule=Constant(8 * N), accumulate=4)
    assert_close(ours, in_own_loop(adamw(), 4 * N, schedule=Constant(8 * N))[0])


def test_in_a_loop_no_haste_is_the_accumulating_loop_and_measures_its_noise():
    ours, optimizer = in_own_loop(adamw(), schedule=RecipeTSA(haste=0), accumulate=4)
    assert torch.equal(ours, in_own_loop(adamw(), every=4)[0])
    assert "the noise scale is about" in str(optimizer.summary)


@pytest.mark.parametrize("accumulate", [0, 1.5, "8"])
def test_a_count_of_micro_batches_that_is_none_is_refused(accumulate):
    with pytest.raises(InputError, match="accumulate"):
        TSAOptimizer(adamw()(Net().parameters()), accumulate=accumulate)


def test_a_table_ramps_up_to_the_users_batch_and_past_it():
    class Sizes(pl.Callback):
        def on_train_batch_end(self, *_):
            if update := callback.last_update:
                sizes[update.number] = update.batch_size

    table, sizes = Milestones([[0, N], [16, 2 * N], [48, 4 * N], [64, 8 * N]]), {}
    callback = TSABatchCallback(table, keep_recipe=True)
    train(callback, Net(0, adamw()), in_order(), others=[Sizes()], **FOUR)
    assert [*sizes.values()] == [N] * 4 + [2 * N] * 4 + [4 * N] + [8 * N] * 2


def test_counters_and_schedulers_run_as_they_did():
    def entries(callback):
        train(callback, Net(0, one_cycle), val=loader(), others=[diary := Diary()], **FOUR)
        return [entry for entry in diary.entries if entry[0] != "zero_grad"]

    assert entries(callback := keeping(N)) == entries(None)
    assert callback.updates == 2 * 13


@pytest.mark.parametrize("schedule", [Constant(N), RecipeTSA(1e-3, min_batch=1)])
def test_after_opting_in_the_users_hooks_run_for_each_update(schedule):
    class Guarded(Net):
        def on_before_optimizer_step(self, optimizer):
            norms.append(self.net[0].weight.grad.norm())

        def optimizer_step(self, *args, **kwargs):
            super().optimizer_step(*args, **kwargs)
            self.net[-1].bias.data.zero_()

        def on_train_batch_end(self, *_):
            assert not self.net[-1].bias.any() and self.net[0].weight.grad is not None

    norms, callback = [], TSABatchCallback(schedule, keep_recipe=True)
    module = train(callback, Guarded(), in_order(), **FOUR)
    assert (len(norms), callback.updates, module.trainer.global_step) == (32, 32, 8)


def test_a_gradient_that_is_not_finite_is_never_applied():
    class Corrupt(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(batch) * (torch.nan if batch_idx in (1, 7) else 1)

    module = train(callback := keeping(N), Corrupt(0, adamw()), in_order(), **FOUR)
    assert module.weights().isfinite().all() and callback.updates == 32 - 4


def test_weights_of_16_bits_keep_whole_steps():
    callback = TSABatchCallback(RecipeTSA(1e-3))
    options = {"precision": "bf16-true", **FOUR}
    ours, theirs = (train(each, Net(0, adamw()), **options) for each in (callback, None))
    assert torch.equal(ours.weights(), theirs.weights()) and "16 bits" in str(callback.summary)


def test_a_head_that_few_micro_batches_reach_decays_as_much_as_it_did():
    class Heads(Net):
        def training_step(self, batch, batch_idx):
            return self.loss(batch) + 0 * self.heads[batch_idx % 4]

    def heads(callback):
        module = Heads(0, adamw())
        module.heads = torch.nn.ParameterList(torch.ones(()) for _ in range(4))
        return 1 - torch.stack([*train(callback, module, in_order(), **FOUR).heads]).detach()

    torch.testing.assert_close(heads(keeping(N)), heads(None), rtol=0.01, atol=0)


def test_a_size_under_one_micro_batch_is_said_once():
    with pytest.warns(UserWarning, match="asks for a batch of 2, and gets 4") as caught:
        train(keeping(2), **FOUR)
    assert sum("asks for a batch" in str(each.message) for each in caught) == 1


def test_no_haste_has_the_users_bits_and_logs_the_noise_scale(tmp_path):
    options = {"gradient_clip_val": 0.1, "log_every_n_steps": 1, **FOUR}
    callback, logger = TSABatchCallback(RecipeTSA(haste=0)), CSVLogger(tmp_path)
    ours = train(callback, Net(0.2, one_cycle), logger=logger, **options)
    assert torch.equal(ours.weights(), train(None, Net(0.2, one_cycle), **options).weights())
    assert "noise_scale" in logger.experiment.metrics_keys
    assert "Your batch of 16 looks" in str(callback.summary)


class Noisy(pl.LightningModule):
    """A sample's gradient is the sample."""

    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(2000))

    def training_step(self, batch, index):
        return (batch @ self.weights).mean()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 1e-4)


@pytest.mark.parametrize("haste", [0, 1e-3])
@pytest.mark.parametrize("clip", [None, 1.0])
def test_the_noise_scale_is_the_samples_variance_over_the_signal(haste, clip):
    torch.manual_seed(0)
    data = partial(torch.utils.data.DataLoader, 1 + 24**0.5 * torch.randn(960, 2000), N)
    callback = TSABatchCallback(RecipeTSA(haste, min_batch=4 * N))
    train(callback, Noisy(), data, accumulate_grad_batches=8, max_epochs=1, gradient_clip_val=clip)
    assert callback.schedule.metrics()["noise_scale"] == pytest.approx(24, rel=0.1)
    assert (callback.updates > 30) == bool(haste)


@pytest.mark.parametrize("fused", [False, True])
def test_a_loss_scaler_changes_nothing_but_for_its_overflows(fused):
    class Overflowing(Net):
        def training_step(self, batch, batch_idx):
            with torch.autocast("cpu", enabled=False):
                loss = super().training_step(batch, batch_idx)
            return loss * (torch.inf if batch_idx == self.overflow else 1)

    def run(is_scaled, overflow=None):
        scaler, callback = torch.amp.GradScaler("cpu", init_scale=256.0), keeping(N)
        plugins = [MixedPrecision("16-mixed", "cpu", scaler)] * is_scaled
        module = Overflowing(0, adamw(fused=fused))
        module.overflow = overflow
        clip = None if fused else 0.2
        train(callback, module, in_order(), plugins=plugins, gradient_clip_val=clip, **FOUR)
        return module.weights(), callback.updates

    assert_close(run(True)[0], run(False)[0])
    weights, updates = run(True, overflow=5)
    # That micro-batch is left out, in each epoch.
    assert weights.isfinite().all() and updates == 32 - 2


@pytest.mark.parametrize(
    "schedule", [Milestones([[0, N], [40, 3 * N]]), RecipeTSA(1e-3, min_batch=1)]
)
def test_lightning_resumes_bit_for_bit_from_amid_a_step(tmp_path, schedule):
    class Saver(pl.Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            if trainer.current_epoch == 0 and index == 5:
                trainer.save_checkpoint(tmp_path / "amid.ckpt")

    def run(**options):
        callback = TSABatchCallback(schedule, keep_recipe=True)
        module = train(callback, Net(0.2, one_cycle), batches, **FOUR, **options)
        return module.weights(), callback.updates

    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=3, save_top_k=-1)
    weights, updates = run(others=[Saver(), saver], enable_checkpointing=True)
    assert updates > 8
    for name in ("amid", "step=3"):
        again, count = run(ckpt_path=tmp_path / f"{name}.ckpt")
        assert torch.equal(again, weights) and count == updates, name


def test_in_the_trainer_it_is_a_run_at_the_smaller_batch(tmp_path, tidy):
    def settings(share):
        root = share**0.5
        own = {"learning_rate": 0.01 * root, "adam_beta2": 0.99**share, "max_grad_norm": 0.5 / root}
        own |= {"adam_epsilon": 1e-3 / root, "weight_decay": 0.1 * root}
        return own | {
            "lr_scheduler_type": "constant",
            "gradient_accumulation_steps": int(4 * share),
        }

    ours = tiny.trained(tmp_path, "classes", settings=settings(1), schedule=Constant(tiny.N))
    theirs = tiny.trained(tmp_path, "classes", hf.Trainer, settings=settings(1 / 4))
    assert_close(tiny.weights(ours), tiny.weights(theirs))
    assert (ours.state.global_step, ours.updates) == (4, 16)


def test_in_the_trainer_each_token_of_a_step_keeps_its_weight(tmp_path, tidy):
    """At so low a rate the weights hardly move within a step, so its updates add up to its own."""
    settings = tiny.sgd() | {"gradient_accumulation_steps": 4, "learning_rate": 1e-4}
    start = torch.cat([p.detach().flatten() for p in tiny.model_for("causal").parameters()])
    ours = tiny.weights(tiny.trained(tmp_path, settings=settings, schedule=Constant(tiny.N)))
    theirs = tiny.weights(tiny.trained(tmp_path, "causal", hf.Trainer, settings=settings))
    assert (ours - theirs).norm() < 0.02 * (theirs - start).norm()


def test_the_trainer_starts_small_logs_the_noise_scale_and_resumes_bit_for_bit(tmp_path, tidy):
    settings = {"gradient_accumulation_steps": 4, "num_train_epochs": 2, "logging_steps": 1}
    settings |= {"save_strategy": "steps", "save_steps": 3}
    schedule = RecipeTSA(1e-3, min_batch=2 * tiny.N)
    run = partial(tiny.trained, tmp_path, dropout=0.1, settings=settings, schedule=schedule)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*asks for a batch")
        whole = run()
    assert (
        whole.updates > whole.state.global_step == 8 and len(tiny.logged(whole, "noise_scale")) == 8
    )
    assert whole.summary.min_batch_size == 2 * tiny.N and len(tiny.logged(whole, "applied_lr")) == 8
    assert torch.equal(tiny.weights(run(resume=tmp_path / "checkpoint-3")), tiny.weights(whole))


def test_tsa_train_starts_small_where_it_accumulates(workspace):
    words = "model=mlp optimizer=adamw schedule=tsa_recipe schedule.haste=0.001 logger=none"
    words += " +trainer.accumulate_grad_batches=4 stop.steps=20 hydra.run.dir=run"
    outcome = workspace.command("train", *words.split())
    assert outcome.status == 0, outcome
    rows = pd.read_csv(workspace.path / "run/metrics.csv").dropna(subset="batch_size")
    assert rows["batch_size"].min() == 8 and rows["samples"].max() == 20 * 32
    assert rows["recipe_steps"].max() == 20
