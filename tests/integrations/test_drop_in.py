"""TSABatchCallback with a module and a loader that know nothing of it."""

import csv
from functools import partial

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, GradientAccumulationScheduler
from pytorch_lightning.loggers import CSVLogger
from torch.optim.lr_scheduler import StepLR
from torch.testing import assert_close
from torch.utils.data import BatchSampler, DataLoader, default_collate, get_worker_info
from toys import QUIET, Net, NetParts, Points, Sizes, Stream, fit, loader, replay

from tsa import InputError, TSABatchCallback
from tsa.schedules import Constant

SIZES = [1, 2, 2, 9, 9, 23, 4, 50, 50, 31]
CLOSE = {"atol": 1e-6, "rtol": 0}


def growing(**options):
    return TSABatchCallback(Sizes(*SIZES), **options)


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("dataset", [Points, Stream])
def test_the_very_next_step_has_the_new_size_and_the_whole_batchs_gradient(dataset, workers):
    module = fit(growing(), train=loader(dataset(), num_workers=workers), max_steps=10)
    batches = module.batches()
    assert [len(batch) for batch in batches] == SIZES
    passes = [[len(chunk) for chunk in chunks] for chunks in module.seen.values()]
    assert passes[2:] == [[2], [9], [9], [8, 15], [4], *[[8, 8, 8, 8, 8, 10]] * 2, [8, 8, 15]]
    assert sorted(index for batch in batches[:7] for index in batch) == list(range(50))
    assert_close(module.weights(), replay(batches), **CLOSE)


def test_augmentation_is_the_same_with_workers_and_micro_batches_but_differs_between_passes():
    def weights(workers, micro_batch):
        train = loader(Points(jitter=1.0), num_workers=workers)
        return fit(growing(micro_batch=micro_batch), train=train, max_steps=10).weights()

    assert_close(weights(2, 7), weights(0, 100), **CLOSE)
    inputs = []
    module = Net()
    module.net.register_forward_pre_hook(lambda _, args: inputs.append(args[0]))
    train = loader(Points(4, jitter=1.0), shuffle=False)
    fit(TSABatchCallback(Sizes(4)), module, train, max_steps=2)
    assert not torch.isclose(*inputs).any()


@pytest.mark.parametrize(
    "optimizer",
    [
        partial(torch.optim.AdamW, lr=0.01),
        partial(torch.optim.SGD, lr=0.1, momentum=0.9),
        partial(torch.optim.LBFGS, lr=0.1, max_iter=3),
    ],
)
def test_any_optimizer_takes_its_own_steps(optimizer):
    module = fit(growing(), Net(optimizer=optimizer), max_steps=8)
    batches = [batch[:size] for batch, size in zip(module.batches(), SIZES, strict=False)]
    assert_close(module.weights(), replay(batches, Net(optimizer=optimizer)), atol=1e-4, rtol=0)


def test_clipping_acts_on_the_whole_batchs_gradient():
    module = fit(growing(), max_steps=10, gradient_clip_val=0.05)
    assert_close(module.weights(), replay(module.batches(), clip=0.05), **CLOSE)


def test_every_micro_batch_runs_under_autocast():
    module = Net()
    # The loss check runs in float32, and leaves no trace in the module's attributes.
    module.dtypes = set()
    module.net.register_forward_hook(lambda _, args, output: module.dtypes.add(output.dtype))
    fit(growing(), module, max_steps=10, precision="bf16-mixed")
    assert module.dtypes == {torch.bfloat16}
    assert_close(module.weights(), replay(module.batches()), atol=0.01, rtol=0)


def mark_dataset(worker_id):
    get_worker_info().dataset.offset = 100


class Marked(Points):
    def __getitem__(self, index):
        return {**super().__getitem__(index), "id": index + self.offset}


def collate_negated(samples):
    batch = default_collate(samples)
    return {**batch, "id": -batch["id"]}


def test_the_collate_function_and_the_workers_set_up_carry_over():
    train = loader(Marked(), num_workers=1, worker_init_fn=mark_dataset, collate_fn=collate_negated)
    batches = fit(growing(), train=train, max_steps=8).batches()
    assert sorted(batches[7]) == list(range(-149, -99))


@pytest.mark.parametrize("dataset", [Points, Stream])
def test_an_epoch_is_a_pass_for_validation_and_for_schedulers(dataset):
    def stepped(parameters):
        optimizer = torch.optim.SGD(parameters, lr=1.0)
        return [optimizer], [StepLR(optimizer, 1, gamma=0.5)]

    callback = TSABatchCallback(Sizes(5, 5, 30, 30, 7, 7, 7, 7, 7, 50))
    module = fit(callback, Net(optimizer=stepped), loader(dataset()), loader(), max_epochs=3)
    # The samples so far: 5, 10, 40, 70 | 77, 84, 91, 98, 105 | 155.
    assert module.validated_at == [4, 9, 10]
    assert module.trainer.optimizers[0].param_groups[0]["lr"] == 0.125


def test_an_epoch_may_have_more_steps_than_the_loader_has_batches():
    module = fit(TSABatchCallback(Sizes(25, 1)), val=loader(), max_epochs=2)
    assert module.validated_at == [26, 76]


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"val_check_interval": 0.5}, [3, 5, 7, 8, 9]),
        ({"val_check_interval": 4}, [4, 8, 9]),
        ({"val_check_interval": 4, "check_val_every_n_epoch": None}, [4, 8]),
        ({"check_val_every_n_epoch": 2}, [8]),
        ({"limit_train_batches": 2}, [2, 4, 5]),
    ],
)
def test_validation_comes_when_the_trainer_asks(options, steps):
    callback = TSABatchCallback(Sizes(10, 10, 10, 10, 10, 20, 20, 20, 40))
    assert fit(callback, val=loader(), max_epochs=3, **options).validated_at == steps


def test_early_stopping_ends_the_run():
    stopper = EarlyStopping("val_loss", min_delta=10.0, patience=2)
    module = fit(TSABatchCallback(Sizes(25)), val=loader(), others=[stopper], max_epochs=9)
    assert module.validated_at == [2, 4, 6]


def test_the_logger_gets_every_growth_and_the_epochs_mean_loss_over_all_micro_batches(tmp_path):
    frozen = Net(optimizer=partial(torch.optim.SGD, lr=0.0))
    logger = CSVLogger(tmp_path, name="", version="")
    fit(TSABatchCallback(Sizes(3, 3, 21, 23)), frozen, max_epochs=1, logger=logger)
    rows = list(csv.DictReader((tmp_path / "metrics.csv").open()))
    logged = [[float(row[k]) for k in ("step", "batch_size", "samples")] for row in rows[:3]]
    assert logged == [[0, 3, 3], [2, 21, 27], [3, 23, 50]]
    whole_set = frozen.loss(default_collate(list(Points())))
    assert float(rows[-1]["train_loss_epoch"]) == pytest.approx(whole_set.item())


def test_it_works_from_the_lightning_package_with_a_data_module():
    class UnifiedNet(NetParts, lightning.pytorch.LightningModule):
        pass

    class Data(lightning.pytorch.LightningDataModule):
        def train_dataloader(self):
            return loader()

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return {**batch, "x": -batch["x"]}

    module, negated = UnifiedNet(), Points()
    negated.x *= -1
    options = {**QUIET, "enable_progress_bar": True}
    lightning.pytorch.Trainer(max_steps=10, callbacks=growing(), **options).fit(module, Data())
    assert [len(batch) for batch in module.batches()] == SIZES
    assert_close(module.weights(), replay(module.batches(), dataset=negated), **CLOSE)


def test_alone_it_grows_from_the_loaders_size_sooner_under_more_noise():
    def sizes(rate):
        optimizer, points = partial(torch.optim.SGD, lr=rate), Points(500)
        module = fit(TSABatchCallback(), Net(optimizer=optimizer), loader(points, 6), max_steps=150)
        # The learning rate is left alone.
        twin = replay(module.batches(), Net(optimizer=optimizer), points)
        assert_close(module.weights(), twin, atol=1e-4, rtol=0)
        return [len(batch) for batch in module.batches()]

    calm, noisy = sizes(0.01), sizes(0.8)
    assert calm[0] == noisy[0] == 6
    assert noisy == sorted(noisy)
    assert noisy[-1] > 2 * calm[-1]


def test_set_step_size_gives_the_optimizer_the_schedules():
    module = fit(TSABatchCallback(Constant(step_size=0.5), set_step_size=True), max_steps=3)
    twin = Net(optimizer=partial(torch.optim.SGD, lr=0.5))
    assert_close(module.weights(), replay(module.batches(), twin), **CLOSE)


def test_a_micro_batch_that_training_step_skips_costs_the_others_nothing():
    class Skipping(Net):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            return None if 0 in batch["id"] else loss

    train = loader(Points(8), 4, shuffle=False)
    module = fit(TSABatchCallback(Sizes(8)), Skipping(), train, max_steps=1)
    halved = Net(optimizer=partial(torch.optim.SGD, lr=0.05))
    assert_close(module.weights(), replay([[4, 5, 6, 7]], halved, Points(8)), **CLOSE)


def test_one_callback_serves_a_second_trainer_from_the_start():
    callback = growing()
    assert torch.equal(fit(callback, max_steps=6).weights(), fit(callback, max_steps=6).weights())


def test_a_trainer_is_left_as_it_was():
    trainer = pl.Trainer(max_steps=2, callbacks=[growing()], **QUIET)
    trainer.fit(Net(), loader())
    trainer.callbacks.clear()
    trainer.fit_loop.epoch_loop.max_steps = 4
    module = Net()
    trainer.fit(module, loader())
    assert [len(batch) for batch in module.batches()] == [8, 8]


class Manual(Net):
    automatic_optimization = False


class OwnBatches(BatchSampler):
    pass


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"accumulate_grad_batches": 2}, "micro_batch"),
        ({"module": Manual()}, "manual optimization"),
        ({"module": Net(norm=True)}, "BatchNorm cannot train on a single sample"),
        ({"overfit_batches": 1}, "overfit_batches"),
        ({"limit_train_batches": 0.5}, "fractional"),
        ({"reload_dataloaders_every_n_epochs": 1}, "reload"),
        ({"others": [GradientAccumulationScheduler({0: 2})]}, "Milestones"),
        ({"others": [TSABatchCallback()]}, "only one"),
        ({"train": [loader(), loader()]}, "one torch DataLoader"),
        ({"train": loader(batch_size=None)}, "batch_size=None"),
        ({"train": loader(Points(0), shuffle=False)}, "empty"),
        ({"train": DataLoader(Points(), batch_sampler=OwnBatches(range(9), 3, False))}, "OwnB"),
    ],
)
def test_what_cannot_be_supported_is_refused_with_the_reason(options, cause):
    with pytest.raises((InputError, RuntimeError), match=cause + "|more than one stateful"):
        fit(growing(), max_steps=2, **options)


def test_a_schedule_that_a_checkpoint_cannot_hold_is_refused_at_the_start():
    schedule = Sizes(2)
    schedule.seen = {1, 2}
    with pytest.raises(InputError, match="'seen' holds a set"):
        fit(TSABatchCallback(schedule), max_steps=1)
