"""keep_recipe=True, against plain Lightning."""

import csv
import math
import warnings
from functools import partial
from pathlib import Path

import lightning_fabric
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks as own
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.tuner import Tuner
from pytorch_lightning.utilities import CombinedLoader
from recipes import (
    CLOSE,
    GAN,
    Diary,
    N,
    batches,
    keeping,
    one_cycle,
    samples,
    sgd,
    train,
)
from torch.testing import assert_close
from torch.utils.data import DataLoader, default_collate
from torchdata.stateful_dataloader import StatefulDataLoader
from toys import QUIET, Net, Once, Points, Stream, loader, replay

from tsa import Constants, InputError, TSABatchCallback, schedules


class Negating(DataLoader):
    def __iter__(self):
        return ({**batch, "x": -batch["x"]} for batch in super().__iter__())


class Paired(Net):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch["a"], batch_idx) + self.loss(batch["b"])


def buckets():
    return DataLoader(Points(), batch_sampler=[range(i, i + 3 + i % 2) for i in range(0, 45, 5)])


def pair(mode):
    return CombinedLoader({"a": batches(), "b": batches(Points(30))}, mode)


SETUPS = {
    "shuffled and augmented": {"data": lambda: batches(Points(jitter=0.3))},
    "workers": {"data": lambda: batches(Points(jitter=0.3), num_workers=1)},
    "batch sampler": {"data": buckets},
    "subclass": {"data": lambda: Negating(Points(), N, shuffle=True)},
    "stateful": {"data": lambda: StatefulDataLoader(Points(), N, shuffle=True)},
    "stream": {"data": lambda: batches(Stream()), "val_check_interval": 5},
    "read once": {"data": lambda: batches(Once()), "max_epochs": 1},
    "generator": {"data": lambda: (batch for batch in batches()), "max_epochs": 1},
    "combined": {"data": partial(pair, "min_size"), "module": Paired},
    "dict": {"data": lambda: pair("min_size").iterables, "module": Paired},
    "accumulating": {"accumulate_grad_batches": 3, "val_check_interval": 10},
    "limited": {"limit_train_batches": 0.5},
    "overfitting": {"overfit_batches": 5},
    "max_steps": {"max_steps": 31, "val_check_interval": 7, "check_val_every_n_epoch": None},
    "clipped": {"gradient_clip_val": 0.1},
}


def observe(callback, folder, module=Net, **options):
    diary, saver = Diary(), own.ModelCheckpoint(folder, every_n_train_steps=5, save_top_k=-1)
    options = {"max_epochs": 3, "enable_checkpointing": True, **options}
    net = module(dropout=0.2, optimizer=one_cycle)
    train(callback, net, val=loader(shuffle=False), others=[diary, saver], **options)
    return net, diary.entries, sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("name", SETUPS)
def test_growth_changes_only_the_weights_and_without_it_not_even_those(tmp_path, name):
    plain, *seen = observe(None, tmp_path / "plain", **SETUPS[name])
    at_one = TSABatchCallback(schedules.Constant(), keep_recipe=True)
    same, *seen_at_one = observe(at_one, tmp_path / "same", **SETUPS[name])
    assert torch.equal(same.weights(), plain.weights())
    assert seen_at_one == seen
    callback = keeping(12, 24, 36)
    grown, *seen_with_growth = observe(callback, tmp_path / "grown", **SETUPS[name])
    assert seen_with_growth == seen
    assert grown.seen == plain.seen
    assert 0 < callback.updates < 0.7 * plain.trainer.global_step


@pytest.mark.parametrize("options", [{}, {"val_check_interval": 3}, {"max_steps": 6}])
def test_plain_sgd_at_four_times_the_batch_is_accumulation_at_four_times_the_rate(options):
    options = {"max_epochs": 2, "val": loader(shuffle=False), **options}
    ours = train(keeping(4 * N), Net(optimizer=sgd(0.1)), **options)
    if "max_steps" in options:
        options |= {"max_steps": 2, "limit_train_batches": 6}
    theirs = train(None, Net(optimizer=sgd(0.4)), accumulate_grad_batches=4, **options)
    assert_close(ours.weights(), theirs.weights(), **CLOSE)


def test_an_early_stop_between_two_updates_drops_no_gradient():
    class Stop(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = trainer.global_step == 6

    stopped = train(keeping(4 * N), others=[Stop()], max_epochs=2)
    assert_close(stopped.weights(), train(keeping(4 * N), max_steps=6).weights(), **CLOSE)


def test_a_module_that_clears_gradients_after_each_step_loses_none():
    class Tidy(Net):
        def optimizer_step(self, epoch, batch_idx, optimizer, closure):
            optimizer.step(closure=closure)
            optimizer.zero_grad()

    tidy, usual = (train(keeping(), module(), max_epochs=2) for module in (Tidy, Net))
    assert torch.equal(tidy.weights(), usual.weights())


def test_each_groups_settings_are_scaled_from_the_mean_rate_of_its_steps():
    found = []

    class Telling(torch.optim.AdamW):
        def step(self, closure=None):
            found.append([dict(group) for group in self.param_groups])
            return super().step(closure)

    def two_groups(parameters):
        first, *rest = parameters
        groups = [{"params": [first], "lr": 0.02, "betas": (0.8, 0.9)}, {"params": rest}]
        optimizer = Telling(groups, lr=0.01, weight_decay=0.1)
        rise = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step + 1)
        return [optimizer], [{"scheduler": rise, "interval": "step"}]

    train(keeping(4 * N), Net(optimizer=two_groups), max_steps=8)
    (first, rest), (_, later) = found
    assert [first["lr"], rest["lr"], later["lr"]] == pytest.approx([0.1, 0.05, 0.13])
    assert first["betas"] == pytest.approx((0.8**4, 0.9**4))
    assert rest["betas"] == pytest.approx((0.9**4, 0.999**4))
    assert rest["weight_decay"] == pytest.approx(0.2)


def test_a_gan_makes_each_optimizers_update_from_its_own_losses():
    callback = keeping(3 * N)
    ours = train(callback, GAN(), lambda: batches(Points(24), shuffle=False), max_epochs=1)
    naive = GAN()
    critic, generator = naive.configure_optimizers()
    for three in Points(24).x.split(3 * N):
        *early, last = three.split(N)
        critic.zero_grad()
        sum(map(naive.critic_loss, three.split(N))).backward()
        # The generator's last step comes after the critic's update, as in the recipe.
        weights = list(naive.generator.parameters())
        before = torch.autograd.grad(sum(map(naive.generator_loss, early)), weights)
        critic.step()
        after = torch.autograd.grad(naive.generator_loss(last), weights)
        for weight, a, b in zip(weights, before, after, strict=True):
            weight.grad = a + b
        generator.step()
    assert_close(ours.weights(), naive.weights(), **CLOSE)
    assert (callback.updates, ours.trainer.global_step) == (4, 12)
    same, plain = (train(each, GAN(), max_epochs=1) for each in (keeping(N), None))
    assert torch.equal(same.weights(), plain.weights())


@pytest.mark.parametrize("optimizer", [torch.optim.Adagrad, partial(torch.optim.LBFGS, max_iter=2)])
def test_an_optimizer_with_no_known_rule_trains_as_without_the_callback_and_says_so(optimizer):
    with pytest.warns(UserWarning, match="will not grow") as caught:
        ours = train(keeping(), Net(optimizer=optimizer), max_steps=9)
    assert sum("will not grow" in str(warning.message) for warning in caught) == 1
    assert torch.equal(ours.weights(), train(None, Net(optimizer=optimizer), max_steps=9).weights())


def test_a_rule_of_the_users_own_is_followed():
    callback = keeping(3 * N, carry_over=lambda group, k: {"lr": group["lr"] * k * k})
    module = train(callback, Net(optimizer=torch.optim.Adagrad), max_steps=3)
    theirs = replay([samples(module)], Net(optimizer=partial(torch.optim.Adagrad, lr=0.09)))
    assert_close(module.weights(), theirs, **CLOSE)
    assert module.trainer.optimizers[0].param_groups[0]["lr"] == 0.01


def test_a_training_step_that_fetches_for_itself_trains_as_without_the_callback():
    class Fetching(Net):
        def training_step(self, dataloader_iter):
            return self.loss(next(dataloader_iter)[0])

    callback = keeping()
    with pytest.warns(UserWarning, match="as without TSABatchCallback"):
        ours = train(callback, Fetching(), max_steps=9)
    assert torch.equal(ours.weights(), train(None, Fetching(), max_steps=9).weights())
    assert callback.updates == 9


@pytest.mark.parametrize("data", [batches, buckets, lambda: batches(Once())])
@pytest.mark.parametrize(
    "schedule",
    [
        *(schedules.RecipeTSA, schedules.Seesaw, schedules.AutoTSA, schedules.NonConvexTSA),
        *(schedules.NormTest, schedules.CABS, partial(schedules.AdaDamp, loss="exact", dwell=2)),
    ],
)
def test_every_schedule_keeps_the_samples_whatever_it_measures(schedule, data):
    class Counting(Net):
        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.ids = [*getattr(self, "ids", ()), *batch["id"].tolist()]

    callback = TSABatchCallback(schedule(), Constants(L=1.0), keep_recipe=True)
    ours, plain = (train(each, Counting(), data, max_epochs=1) for each in (callback, None))
    assert ours.ids == plain.ids
    assert torch.isfinite(ours.weights()).all()


def test_a_new_loader_each_epoch_is_taken_up():
    class Curriculum(Net):
        def train_dataloader(self):
            return batches(Points(20 * (self.current_epoch + 1)))

    options = {"data": None, "max_epochs": 3, "reload_dataloaders_every_n_epochs": 1}
    ours, plain = (train(each, Curriculum(), **options) for each in (keeping(), None))
    assert samples(ours) == samples(plain)
    assert len(samples(ours)) == 120


@pytest.mark.parametrize("micro_batch", [None, "auto"])
def test_the_tuner_finds_what_it_finds_without_the_callback(tmp_path, micro_batch):
    def tuned(*callbacks):
        pl.seed_everything(0, verbose=False)
        module, data = Net(), batches(collate_fn=lambda samples: default_collate(samples))
        trainer = pl.Trainer(
            max_steps=12, callbacks=list(callbacks), default_root_dir=tmp_path, **QUIET
        )
        found = Tuner(trainer).lr_find(module, data, num_training=15, update_attr=False)
        trainer.fit(module, data)
        return found.results["loss"], trainer.global_step

    callback = keeping(3 * N, micro_batch=micro_batch)
    assert tuned(callback) == tuned()
    assert callback.updates == 4


def test_swa_refreshes_batch_norm_and_ends_as_it_does_alone():
    def swa(callback):
        averaging = own.StochasticWeightAveraging(0.01, swa_epoch_start=2)
        return train(callback, Net(norm=True), others=[averaging], max_epochs=3)

    plain = swa(None)
    assert torch.equal(swa(keeping(N)).weights(), plain.weights())
    assert swa(keeping()).seen == plain.seen


def test_loggers_get_updates_and_batch_size_by_the_recipes_steps(tmp_path):
    logger = CSVLogger(tmp_path, name="", version="")
    train(keeping(3 * N), logger=logger, log_every_n_steps=4, max_steps=12)
    rows = list(csv.DictReader((tmp_path / "metrics.csv").open()))
    ours = [
        [float(row[k]) for k in ("step", "updates", "batch_size")] for row in rows if row["updates"]
    ]
    assert ours == [[2, 1, 12], [3, 1, 12], [7, 2, 12], [11, 4, 12]]
    assert [int(row["step"]) for row in rows if row["train_loss_step"]] == [3, 7, 11]


def test_the_schedule_is_told_the_mean_loss_and_the_split_of_the_gradient():
    class Listening(schedules.Constant):
        reads_split = True

        def update(self, step):
            self.told = [step.loss, step.batch_size, *vars(step.split).values()]

    callback = TSABatchCallback(Listening(4 * N), keep_recipe=True)
    train(callback, data=lambda: batches(shuffle=False), max_steps=4)

    def measured(count):
        module = Net()
        loss = module.loss(default_collate(list(Points())[:count]))
        gradients = torch.autograd.grad(loss, module.parameters())
        return loss.item(), math.fsum(g.square().sum() for g in gradients)

    (loss, whole), (_, half) = measured(16), measured(8)
    assert callback.schedule.told == pytest.approx([loss, 16, 0.5, half, whole], rel=1e-5)


def test_an_ordinary_recipe_gets_no_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(keeping(12, micro_batch="auto"), Net(0.2, one_cycle, norm=True), max_epochs=2)
    theirs = Path(pl.__file__).parent, Path(lightning_fabric.__file__).parent
    ours = [w for w in caught if not any(map(Path(w.filename).is_relative_to, theirs))]
    assert [str(w.message) for w in ours] == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep_recipe": True, "set_step_size": True}, "Drop set_step_size"),
        ({"carry_over": lambda group, k: {}}, "needs keep_recipe"),
        ({"keep_recipe": "yes"}, "True or False"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        TSABatchCallback(**options)


def test_a_module_that_steps_the_bare_optimizer_grows_like_any_other():
    class Bare(Net):
        def optimizer_step(self, epoch, batch_idx, optimizer, closure):
            optimizer.optimizer.step(closure)

    bare, usual = (
        train(keeping(3 * N, micro_batch="auto"), m(), max_epochs=2) for m in (Bare, Net)
    )
    assert_close(bare.weights(), usual.weights(), **CLOSE)
