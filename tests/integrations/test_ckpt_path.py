"""A run resumed by Lightning's ckpt_path, against one that was never stopped."""

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, OnExceptionCheckpoint
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau, StepLR
from toys import Net, Points, Sizes, Stream, fit, loader

from tsa import InputError, TSABatchCallback
from tsa.schedules import Constant

# Passes end at steps 4 (exactly), 7, 8, 9 and 12.
SIZES = (5, 5, 20, 20, 20, 20, 30, 50, 50, 12)
STEPS = 13


def by_step(parameters):
    optimizer = torch.optim.AdamW(parameters, lr=0.05)
    return [optimizer], [{"scheduler": CosineAnnealingLR(optimizer, STEPS), "interval": "step"}]


def by_epoch(parameters):
    optimizer = torch.optim.SGD(parameters, lr=0.5, momentum=0.9)
    plateau = ReduceLROnPlateau(optimizer, factor=0.7, patience=0, threshold=0.9)
    return [optimizer], [StepLR(optimizer, 1, 0.8), {"scheduler": plateau, "monitor": "val_loss"}]


def run(optimizer=by_epoch, dataset=None, workers=0, **options):
    train = loader(dataset or Points(jitter=0.3), num_workers=workers)
    module = Net(dropout=0.3, optimizer=optimizer)
    limit = {"max_epochs": 5} if optimizer is by_epoch else {"max_steps": STEPS}
    val = loader(shuffle=False)
    return fit(TSABatchCallback(Sizes(*SIZES)), module, train, val, **{**limit, **options})


class SaveEveryStep(pl.Callback):
    """It comes before TSABatchCallback, which has thus not yet seen the step's end."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_batch_end(self, trainer, *_):
        trainer.save_checkpoint(self.folder / f"step={trainer.global_step}.ckpt")


def saver(folder, **options):
    others = [ModelCheckpoint(folder, "{step}", save_top_k=-1, **options)]
    return {"others": others, "enable_checkpointing": True}


@pytest.mark.parametrize(
    ("optimizer", "dataset", "saving", "count"),
    [
        (by_epoch, None, lambda folder: saver(folder, every_n_train_steps=1), 12),
        (by_step, None, lambda folder: saver(folder, every_n_train_steps=1), 13),
        (by_epoch, Stream(), lambda folder: {"others": [SaveEveryStep(folder)]}, 12),
        (by_epoch, None, lambda folder: saver(folder, save_on_train_epoch_end=True), 5),
        (by_epoch, None, lambda folder: saver(folder, save_on_train_epoch_end=False), 5),
    ],
)
def test_every_checkpoint_resumes_to_the_same_bits(tmp_path, optimizer, dataset, saving, count):
    straight = run(optimizer, dataset, **saving(tmp_path))
    paths = list(tmp_path.glob("*.ckpt"))
    assert len(paths) == count
    for path in paths:
        step = torch.load(path, weights_only=True)["global_step"]
        resumed = run(optimizer, dataset, ckpt_path=path)
        assert resumed.batches() == straight.batches()[step:], step
        assert torch.equal(resumed.weights(), straight.weights()), step
        later = [at for at in straight.validated_at if at > step]
        assert [at for at in resumed.validated_at if at > step] == later, step


@pytest.mark.parametrize("step", [2, 4, 5, 8, 11])
def test_a_run_that_max_steps_cut_short_goes_on_within_its_pass(tmp_path, step):
    run(max_steps=step).trainer.save_checkpoint(tmp_path / "cut.ckpt")
    resumed, straight = run(ckpt_path=tmp_path / "cut.ckpt", workers=step == 5), run()
    assert torch.equal(resumed.weights(), straight.weights())
    assert resumed.validated_at == [at for at in straight.validated_at if at > step]


def test_the_validation_that_a_steps_checkpoint_came_before_is_made_up(tmp_path):
    run(**saver(tmp_path, every_n_train_steps=4))
    assert run(ckpt_path=tmp_path / "step=4.ckpt").validated_at == [4, 7, 8, 9, 12]


def test_a_checkpoint_saved_on_an_exception_goes_on_from_its_step(tmp_path):
    class Crash(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 6:
                raise RuntimeError("a crash")

    with pytest.raises(RuntimeError, match="a crash"):
        run(
            others=[Crash(), OnExceptionCheckpoint(tmp_path, "saved")],
            enable_checkpointing=True,
            default_root_dir=tmp_path,
        )
    assert torch.equal(run(ckpt_path=tmp_path / "saved.ckpt").weights(), run().weights())


def test_fitting_the_same_trainer_further_goes_on():
    module = run(max_epochs=2)
    module.trainer.fit_loop.max_epochs = 5
    module.trainer.fit(module, loader(Points(jitter=0.3)), loader(shuffle=False))
    assert module.batches() == run().batches()


def test_changed_data_or_another_schedule_is_refused(tmp_path):
    path = tmp_path / "cut.ckpt"
    fit(TSABatchCallback(Sizes(3)), max_steps=2).trainer.save_checkpoint(path)
    for schedule, data, cause in [
        (Sizes(3), Points(51), "from 50 samples to 51"),
        (Sizes(3), Points(seed=1), "data has changed"),
        (Constant(), Points(), "Sizes, not Constant"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit(TSABatchCallback(schedule), train=loader(data), ckpt_path=path, max_steps=4)
