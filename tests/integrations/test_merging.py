"""micro_batch under keep_recipe: larger forward passes, and the run that single batches give."""

import copy

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks as own
from pytorch_lightning.loggers import CSVLogger
from recipes import (
    CLOSE,
    Contrastive,
    Masked,
    N,
    Summed,
    batches,
    cramped,
    keeping,
    one_cycle,
    pass_sizes,
    samples,
    train,
)
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, default_collate
from toys import Net, Points, Stream, loader

from tsa import TSABatchCallback
from tsa.schedules import Constant


def padded(rows):
    """Pads to a length that depends on the batch."""
    batch = default_collate(rows)
    return {**batch, "padding": torch.zeros(len(rows), int(batch["id"].max()))}


def reordered(rows):
    batch = default_collate(rows)
    return dict(reversed(batch.items())) if batch["id"][0] % 2 else batch


class WarmedByHand(Net):
    def optimizer_step(self, epoch, batch_idx, optimizer, closure):
        optimizer.param_groups[0]["lr"] = 0.01
        optimizer.step(closure=closure)


def both(micro_batch="auto", module=lambda: Net(optimizer=one_cycle), others=list, **options):
    options = {"max_epochs": 2, **options}
    callbacks = keeping(8, 32, micro_batch=micro_batch), keeping(8, 32)
    return [train(each, module(), others=others(), **options) for each in callbacks]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"micro_batch": 12},
        {"accumulate_grad_batches": 2},
        {"accumulate_grad_batches": 3, "val_check_interval": 4},
        {"data": lambda: batches(collate_fn=reordered)},
        {"data": lambda: batches(collate_fn=reordered, num_workers=1), "micro_batch": 12},
        {"data": lambda: batches(Stream())},
        {"val_check_interval": 5},
        {"max_steps": 17},
        {"module": WarmedByHand},
    ],
)
def test_merged_batches_give_the_same_run(options):
    merged, single = both(val=loader(shuffle=False), **options)
    assert N < max(pass_sizes(merged)) <= options.get("micro_batch", 32)
    assert sorted(samples(merged)) == sorted(samples(single))
    assert merged.validated_at == single.validated_at
    assert merged.trainer.global_step == single.trainer.global_step
    assert_close(merged.weights(), single.weights(), atol=2e-5, rtol=0)
    assert type(merged.trainer.train_dataloader) is type(single.trainer.train_dataloader)


def test_batches_of_other_shapes_stay_apart():
    merged, single = both(data=lambda: batches(collate_fn=padded, shuffle=False))
    assert max(pass_sizes(merged)) == N
    assert torch.equal(merged.weights(), single.weights())


@pytest.mark.parametrize(
    "column",
    [
        lambda task: torch.full((N,), task),
        lambda task: torch.full((N, 2), bool(task)),
        lambda task: [f"task {task}"] * N,
        lambda task: np.full(N, task),
        lambda task: task,
    ],
    ids=["integers", "bools", "strings", "array", "number"],
)
def test_only_batches_of_one_task_are_merged(column):
    tasks = [0] * 5 + [1, 1, 1, 0, 1, 0, 0]

    class ByTask(Net):
        def loss(self, batch):
            named = batch["task"] if isinstance(batch["task"], int) else batch["task"][0]
            is_first = str(named) == str(first if isinstance(first, int) else first[0])
            return super().loss(batch) * (1 if is_first else 3)

    def data():
        pairs = zip(batches(Points(48), shuffle=False), tasks, strict=True)
        return DataLoader([batch | {"task": column(task)} for batch, task in pairs], None, **as_is)

    first, as_is = column(0), {"collate_fn": lambda batch: batch}
    merged, single = both(module=ByTask, data=data)
    assert max(pass_sizes(merged)) > N
    assert_close(merged.weights(), single.weights(), atol=2e-5, rtol=0)


def test_a_checkpoint_amid_merged_steps_holds_no_sample_and_resumes_exactly(tmp_path):
    def run(**options):
        def data():
            return batches(Points(48, jitter=0.3))

        # The first check reads a batch that is not merged, as the halves of k = 2 stay apart.
        callback = TSABatchCallback(keep_recipe=True, micro_batch="auto", schedule=Measuring())
        return train(callback, Net(0.2, one_cycle), data, max_epochs=1, **options)

    class Measuring(Constant):
        reads_split = True

        def update(self, step):
            self.batch_size = N if step.number < 3 else 2 * N if step.number < 5 else 6 * N

    saver = own.ModelCheckpoint(tmp_path, save_top_k=-1, every_n_train_steps=1)
    straight, waiting = run(others=[saver], enable_checkpointing=True), set()
    for path in tmp_path.iterdir():
        state = torch.load(path, weights_only=True)["callbacks"]["TSABatchCallback"]
        feed = state["processes"][0]["feed"]
        waiting |= {is_merged for _, is_merged in feed["waiting"]}
        assert not any(getattr(x, "shape", ())[:1] == (N,) for x in tree_leaves(feed))
        assert torch.equal(run(ckpt_path=path).weights(), straight.weights()), path.name
    assert waiting == {False, True}


def test_checkpoints_and_logs_come_at_the_same_steps(tmp_path):
    def due(micro_batch):
        folder = tmp_path / str(micro_batch)
        saver = own.ModelCheckpoint(folder, every_n_train_steps=7, save_top_k=-1)
        logger = CSVLogger(folder, name="", version="")
        options = {"logger": logger, "log_every_n_steps": 5, "enable_checkpointing": True}
        train(keeping(32, micro_batch=micro_batch), others=[saver], max_epochs=2, **options)
        rows = [line.split(",") for line in (folder / "metrics.csv").read_text().splitlines()]
        steps = [row[rows[0].index("step")] for row in rows]
        return sorted(path.name for path in folder.iterdir()), steps

    assert due("auto") == due(None)


@pytest.mark.skipif(not hasattr(own, "EMAWeightAveraging"), reason="it came with Lightning 2.6")
def test_a_weight_average_keeps_its_half_life_in_samples():
    merged, single = both(others=lambda: [own.EMAWeightAveraging(decay=0.9)])
    assert max(pass_sizes(merged)) > N
    assert_close(merged.weights(), single.weights(), atol=2e-5, rtol=0)


def test_batch_norms_running_mean_forgets_as_fast():
    def frozen():
        return Net(optimizer=lambda weights: torch.optim.SGD(weights, lr=0.0), norm=True)

    shifted = Points(48)
    shifted.x += 100
    merged, single = both(module=frozen, data=lambda: batches(shifted), max_epochs=1)
    assert max(pass_sizes(merged)) > N
    assert_close(merged.net[1].running_mean, single.net[1].running_mean, atol=0.2, rtol=0.01)


class FixedShape(Net):
    def loss(self, batch):
        return super().loss({**batch, "x": batch["x"].view(N, 4)})


@pytest.mark.parametrize("module", [Summed, Masked, Contrastive, FixedShape])
def test_auto_does_not_merge_where_that_would_change_the_loss(module):
    merged, single = both(module=lambda: module(dropout=0.2), data=lambda: batches(drop_last=True))
    assert set(pass_sizes(merged)) == {N}
    assert torch.equal(merged.weights(), single.weights())


class SlightlyMixed(Net):
    """Its loss depends on the other samples by less than 16-bit floats round."""

    def loss(self, batch):
        views = self.net(batch["x"])
        return super().loss(batch) + 0.02 * (views @ views.T).softmax(1).diagonal().mean()


class Autocasting(Net):
    def loss(self, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return super().loss(batch)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize(("module", "merges"), [(Net, True), (SlightlyMixed, False)])
def test_the_check_is_as_strict_at_any_precision(module, merges, precision):
    callback = keeping(32, micro_batch="auto")
    trained = train(callback, module(), max_epochs=1, precision=precision)
    assert (max(pass_sizes(trained)) > N) == merges
    assert (trained.net[0].weight.dtype == torch.bfloat16) == (precision == "bf16-true")


def test_a_step_that_turns_autocast_on_itself_is_merged():
    assert max(pass_sizes(train(keeping(32, micro_batch="auto"), Autocasting(), max_epochs=1))) > N


def test_a_size_that_was_asked_for_merges_such_a_loss_with_a_warning():
    with pytest.warns(UserWarning, match="Summed.training_step is a sum"):
        merged, _ = both(16, Summed)
    assert max(pass_sizes(merged)) == 16


def test_a_teacher_that_a_hook_moves_keeps_its_pace():
    class Teacher(pl.Callback):
        def on_train_start(self, trainer, module):
            self.copy = copy.deepcopy(module.net)

        def on_train_batch_end(self, trainer, module, *_):
            for slow, fast in zip(self.copy.parameters(), module.net.parameters(), strict=True):
                slow.data.lerp_(fast.data, 0.1)

    teachers = [Teacher(), Teacher()]
    merged, _ = both(others=iter([each] for each in teachers).__next__)
    assert max(pass_sizes(merged)) > N
    assert_close(*(each.copy.state_dict() for each in teachers), atol=2e-5, rtol=0)


@pytest.mark.parametrize("stage", ["forward", "backward"])
@pytest.mark.parametrize("options", [{}, {"accumulate_grad_batches": 2}])
def test_running_out_of_memory_loses_nothing(stage, options):
    with pytest.warns(UserWarning, match="ran out of memory"):
        merged, single = both(module=lambda: cramped(11, stage)(optimizer=one_cycle), **options)
    assert pass_sizes(merged)[-3] == 8
    assert_close(merged.weights(), single.weights(), atol=2e-5, rtol=0)


@pytest.mark.parametrize("stage", ["forward", "backward"])
def test_nor_does_it_without_keep_recipe(stage):
    def weights(module):
        return train(
            TSABatchCallback(Constant(40), micro_batch="auto"), module, max_steps=4
        ).weights()

    with pytest.warns(UserWarning, match="ran out of memory"):
        assert_close(weights(cramped(11, stage)()), weights(Net()), **CLOSE)


def test_merging_stops_once_the_module_has_skipped_a_step():
    class Skipping(Net):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            return None if self.global_step == 2 else loss

    merged, _ = both(module=Skipping)
    assert pass_sizes(merged)[:4] == [8, 32, N, N]
    assert max(pass_sizes(merged)[2:]) == N


@pytest.mark.parametrize("keep_recipe", [False, True])
def test_lazy_layers_get_their_weights_in_the_first_forward_pass(keep_recipe):
    module = Net()
    module.net[0] = torch.nn.LazyLinear(8)
    callback = TSABatchCallback(
        micro_batch="auto" if keep_recipe else None, keep_recipe=keep_recipe
    )
    assert train(callback, module, max_steps=9).net[0].weight.shape == (8, 4)
