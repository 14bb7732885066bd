"""Without keep_recipe, a batch of several passes is right, or a warning says how it is not."""

import copy
import itertools
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, StochasticWeightAveraging
from recipes import CLOSE, Contrastive, Masked, Summed, one_cycle, pass_sizes, samples, sgd
from torch.testing import assert_close
from torch.utils.data import IterableDataset, WeightedRandomSampler, default_collate
from toys import Net, Once, Points, Sizes, fit, loader, replay

import tsa
from tsa import InputError, TSABatchCallback
from tsa.schedules import Constant, Milestones, NonConvexTSA

PACKAGE = Path(tsa.__file__).parent


def warnings_of(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **options)
    return [str(w.message) for w in caught if Path(w.filename).is_relative_to(PACKAGE)]


@pytest.mark.parametrize("size", [400, 403])
def test_by_default_every_pass_has_the_loaders_shape(size):
    train = loader(Points(size), drop_last=True)
    module = fit(TSABatchCallback(), Net(optimizer=sgd(0.8)), train, max_steps=120)
    assert set(pass_sizes(module)) == {8}
    assert len(module.batches()[-1]) >= 16


def test_the_trainers_loader_is_the_users_and_reading_it_changes_nothing():
    class Reading(Net):
        def on_train_epoch_end(self):
            assert self.trainer.train_dataloader is train
            assert sorted(i for batch in train for i in batch["id"].tolist()) == list(range(50))

    train = loader()
    read, unread = (
        fit(TSABatchCallback(Sizes(24)), m, train, max_epochs=2) for m in (Reading(), Net())
    )
    assert read.batches() == unread.batches()


def test_hooks_run_once_an_update_with_its_first_micro_batch_and_its_whole_loss():
    class Recording(Net):
        calls = ()

        def training_step(self, batch, batch_idx):
            return {"loss": super().training_step(batch, batch_idx), "id": batch["id"]}

        def on_train_batch_start(self, batch, batch_idx):
            self.calls += (("start", batch_idx, batch["id"].tolist()),)

        def on_after_backward(self):
            self.calls += ("after_backward",)

        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.calls += (("end", batch_idx, outputs["id"].tolist()),)
            self.log("outputs", outputs["loss"], on_step=False, on_epoch=True)

    module = Recording(optimizer=sgd(0.0))
    fit(TSABatchCallback(Sizes(10, 40)), module, loader(shuffle=False), max_epochs=1)
    first, second = list(range(10)), list(range(10, 18))
    assert module.calls == (
        *(("start", 0, first), "after_backward", ("end", 0, first)),
        *(("start", 1, second), "after_backward", ("end", 1, second)),
    )
    assert_close(
        module.trainer.callback_metrics["outputs"], module.loss(default_collate(list(Points())))
    )


class Graph(SimpleNamespace):
    def __getitem__(self, name):
        return getattr(self, name)


@pytest.mark.parametrize("container", [dict, Graph])
def test_a_hook_that_edits_the_batch_reaches_all_of_it(container):
    class Editing(pl.Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            batch["x"].neg_()

    negated = Points()
    negated.x *= -1
    train = loader(collate_fn=lambda rows: container(**default_collate(rows)))
    module = fit(TSABatchCallback(Sizes(24)), train=train, others=[Editing()], max_steps=2)
    assert_close(module.weights(), replay(module.batches(), dataset=negated), **CLOSE)


def test_what_on_after_backward_adds_to_the_gradient_counts_once():
    class Decaying(Net):
        def on_after_backward(self):
            for parameter in self.parameters():
                parameter.grad.add_(parameter.detach(), alpha=0.5)

    module = fit(TSABatchCallback(Sizes(24)), Decaying(), max_steps=3)
    twin = Net(optimizer=partial(torch.optim.SGD, lr=0.1, weight_decay=0.5))
    assert_close(module.weights(), replay(module.batches(), twin), **CLOSE)


def test_an_optimizer_step_that_calls_the_closure_itself_gets_the_whole_batch():
    class Stepping(Net):
        def optimizer_step(self, epoch, batch_idx, optimizer, optimizer_closure):
            optimizer_closure()
            optimizer.step()

    callback = TSABatchCallback(Sizes(8, 24, 16))
    module = fit(callback, Stepping(), max_steps=3)
    assert [len(batch) for batch in module.batches()] == [8, 24, 16]
    assert_close(module.weights(), replay(module.batches()), **CLOSE)


@pytest.mark.parametrize("dropped", [0, 4])
def test_a_micro_batch_that_is_collated_to_none_costs_the_others_nothing(dropped):
    def collate(rows):
        return None if rows[0]["id"] == dropped else default_collate(rows)

    train = loader(Points(8), 4, shuffle=False, collate_fn=collate)
    module = fit(TSABatchCallback(Sizes(8)), train=train, max_steps=1)
    kept = [index for index in range(8) if index // 4 != dropped // 4]
    assert_close(module.weights(), replay([kept], Net(optimizer=sgd(0.05)), Points(8)), **CLOSE)


def test_values_logged_on_step_are_those_of_the_whole_batch():
    class Logging(Net):
        def training_step(self, batch, batch_idx):
            ids = batch["id"].float()
            for reduction in ("sum", "max", "min", "mean"):
                self.log(reduction, getattr(ids, reduction)(), on_step=True, reduce_fx=reduction)
            return super().training_step(batch, batch_idx)

    module = fit(TSABatchCallback(Sizes(19)), Logging(), loader(shuffle=False), max_steps=2)
    logged = module.trainer.callback_metrics
    assert [logged[name] for name in ("sum", "max", "min", "mean")] == pytest.approx(
        [532, 37, 19, 28]
    )


class Weighted(Net):
    def __init__(self):
        super().__init__()
        self.criterion = torch.nn.CrossEntropyLoss(torch.tensor([1.0, 5.0]))

    def loss(self, batch):
        return self.criterion(self.net(batch["x"]), batch["y"])


class Teaching(Net):
    def __init__(self):
        super().__init__()
        self.teacher = copy.deepcopy(self.net).requires_grad_(False)

    def on_train_batch_end(self, *_):
        self.teacher[0].weight.data.lerp_(self.net[0].weight.data, 0.1)


class Momentum(Teaching):
    on_train_batch_end = None

    def loss(self, batch):
        self.teacher[0].weight.data = self.teacher[0].weight.data + 1
        return super().loss(batch)


@pytest.mark.parametrize("micro_batch", [None, 8])
@pytest.mark.parametrize(
    ("module", "named"),
    [
        (Summed, "Summed.training_step is a sum"),
        (Masked, "Masked.training_step is not a plain mean"),
        (Contrastive, "in-batch negatives"),
        (Weighted, "'criterion' is a mean weighted by class"),
        (Momentum, "changes Momentum.teacher.0.weight"),
        (lambda: Net(norm=True), "BatchNorm sees each micro-batch"),
    ],
)
def test_what_depends_on_the_split_is_named_once(module, named, micro_batch):
    callback = TSABatchCallback(Sizes(8, 24), micro_batch=micro_batch)
    (warning,) = warnings_of(callback, module(), max_steps=6)
    assert named in warning
    assert warnings_of(TSABatchCallback(Sizes(8)), module(), max_steps=3) == []


class Noisy(Net):
    def loss(self, batch):
        return super().loss({**batch, "x": batch["x"] + torch.randn_like(batch["x"])})


class Averaging(Net):
    """It moves its teacher once an update, as it should."""

    def __init__(self):
        super().__init__()
        self.register_buffer("teacher", torch.zeros(8, 4))

    def optimizer_step(self, *arguments):
        super().optimizer_step(*arguments)
        self.teacher.lerp_(self.net[0].weight.data, 0.1)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("module", [lambda: Net(dropout=0.5), Noisy, Averaging, Teaching])
def test_a_plain_mean_gets_no_warning(module, precision):
    train = loader(Points(jitter=0.5))
    assert (
        warnings_of(TSABatchCallback(Sizes(24)), module(), train, max_steps=5, precision=precision)
        == []
    )


@pytest.mark.parametrize("limits", [{"max_epochs": 1}, {"max_epochs": 1, "max_steps": 80}])
def test_a_scheduler_that_growth_will_cut_short_points_to_keep_recipe(limits):
    (warning,) = warnings_of(TSABatchCallback(), Net(optimizer=one_cycle), **limits)
    assert "OneCycleLR" in warning and "keep_recipe=True" in warning
    assert warnings_of(TSABatchCallback(), Net(optimizer=one_cycle), max_steps=3) == []


@pytest.mark.parametrize("sizes", [(10, 30, 50), (50, 30, 10)])
def test_a_data_set_may_change_its_size_between_epochs(sizes):
    class Changing(Net):
        def on_train_epoch_start(self):
            points.x, self.seen = Points().x[: sizes[self.current_epoch]], {}

    points = Points()
    module = fit(TSABatchCallback(Sizes(5)), Changing(), loader(points), max_epochs=3)
    assert sorted(samples(module)) == list(range(sizes[-1]))


def test_sampler_weights_that_are_set_as_an_epoch_starts_hold_for_it():
    class Reweighting(Net):
        def on_train_epoch_start(self):
            sampler.weights, self.seen = (torch.arange(50) == self.current_epoch).double(), {}

    sampler = WeightedRandomSampler(torch.ones(50), 50)
    module = fit(TSABatchCallback(Sizes(20)), Reweighting(), loader(sampler=sampler), max_epochs=3)
    assert set(samples(module)) == {2}


@pytest.mark.parametrize("schedule", [Sizes(8, 24), NonConvexTSA(n0=8)])
@pytest.mark.parametrize("micro_batch", [None, "auto"])
def test_a_stream_that_is_read_once_gives_all_its_samples_to_training(schedule, micro_batch):
    class Counting(Net):
        ids = ()

        def training_step(self, batch, batch_idx):
            self.latest = batch["id"]
            return super().training_step(batch, batch_idx)

        def on_before_backward(self, loss):
            self.ids += tuple(self.latest.tolist())

    callback = TSABatchCallback(schedule, micro_batch=micro_batch)
    assert fit(callback, Counting(), loader(Once()), max_epochs=1).ids[:50] == tuple(range(50))


def test_a_second_epoch_of_such_a_stream_is_refused_with_the_cause():
    with pytest.raises(InputError, match="read only once"):
        fit(TSABatchCallback(Sizes(25)), train=loader(Once()), max_epochs=2)


def test_an_endless_stream_ends_each_epoch_at_the_length_that_it_states():
    class Endless(IterableDataset):
        def __len__(self):
            return 30

        def __iter__(self):
            return itertools.cycle(Points())

    module = fit(TSABatchCallback(Sizes(10)), train=loader(Endless()), val=loader(), max_epochs=3)
    assert module.validated_at == [3, 6, 9]


def test_swa_refreshes_batch_norm_in_one_pass_and_leaves_the_averaged_weights():
    class Noting(Net):
        def on_train_epoch_start(self):
            self.seen, self.average = {}, self.net[0].weight.detach().clone()

    averaging = StochasticWeightAveraging(0.01, swa_epoch_start=2)
    points = Points(48)
    module = fit(
        TSABatchCallback(Sizes(24)),
        Noting(norm=True),
        loader(points),
        others=[averaging],
        max_epochs=3,
    )
    assert sorted(samples(module)) == list(range(48))
    assert torch.equal(module.net[0].weight, module.average)
    expected = module.net[0](default_collate(list(points))["x"]).mean(0)
    assert_close(module.net[1].running_mean, expected, **CLOSE)


def test_a_resumed_run_saves_no_checkpoint_in_the_midst_of_an_update(tmp_path):
    def run(folder, **options):
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=2)
        fit(
            TSABatchCallback(Constant(24)),
            others=[saver],
            enable_checkpointing=True,
            max_steps=4,
            **options,
        )
        return sorted(path.name for path in folder.iterdir())

    assert run(tmp_path / "first") == ["step=2.ckpt", "step=4.ckpt"]
    assert run(tmp_path / "second", ckpt_path=tmp_path / "first/step=2.ckpt") == ["step=4.ckpt"]


def test_milestones_take_sizes_that_a_parser_made_floats_of():
    assert Milestones([[0.0, 16.0], [100.0, 64.0]]).sizes == [16, 64]
    with pytest.raises(InputError, match="whole number"):
        Milestones([[0, 16.5]])


def test_the_trial_leaves_a_teacher_that_training_step_moves_where_it_was():
    with pytest.warns(UserWarning, match="teacher"):
        module = fit(TSABatchCallback(Sizes(16)), Momentum(), max_steps=1)
    assert_close(module.teacher[0].weight, Net().net[0].weight + 2)
