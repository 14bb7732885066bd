"""A recipe resumed from any checkpoint, against one that was never stopped."""

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from recipes import GAN, N, batches, keeping, one_cycle, samples, train
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR
from torch.utils.data import RandomSampler, default_collate
from torchdata.stateful_dataloader import StatefulDataLoader
from toys import Net, Points, Stream, loader

from tsa import InputError, TSABatchCallback
from tsa.schedules import AutoTSA, RecipeTSA


def by_epoch(parameters):
    optimizer = torch.optim.SGD(parameters, lr=0.2, momentum=0.9)
    plateau = ReduceLROnPlateau(optimizer, factor=0.7, patience=0, threshold=0.9)
    return [optimizer], [StepLR(optimizer, 1, 0.8), {"scheduler": plateau, "monitor": "val_loss"}]


def jittered(**options):
    return lambda: batches(Points(22, jitter=0.3), **options)


def own_generator():
    points = Points(22)
    return batches(
        points, sampler=RandomSampler(points, generator=torch.Generator().manual_seed(5))
    )


class Counted:
    """A loader with no length, which knows where it is. Reading it again would skip batches."""

    position = 0

    def __iter__(self):
        while self.position < 400:
            self.position += N
            yield default_collate(
                [Points()[i % 50] for i in range(self.position - N, self.position)]
            )

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position = state["position"]


class Reloading(Net):
    def train_dataloader(self):
        return batches(Points(16 + 4 * self.current_epoch))


class ScheduledGAN(GAN):
    def configure_optimizers(self):
        optimizers = super().configure_optimizers()
        return optimizers, [StepLR(optimizers[0], 1, 0.5)]

    def on_train_epoch_end(self):
        self.lr_schedulers().step()


def by_steps(folder):
    return ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=2)


def at_epoch_end(folder):
    return ModelCheckpoint(folder, "{step}", save_top_k=-1, save_on_train_epoch_end=True)


def after_validation(folder):
    return ModelCheckpoint(folder, "{step}", save_top_k=-1, save_on_train_epoch_end=False)


def measuring(schedule):
    return lambda: TSABatchCallback(schedule(), keep_recipe=True)


CASES = {
    "by steps": {},
    "by epochs": {"optimizer": by_epoch},
    "at an epoch's end": {"optimizer": by_epoch, "saver": at_epoch_end},
    "within a step": {
        "saver": after_validation,
        "accumulate_grad_batches": 2,
        "val_check_interval": 1,
    },
    "workers": {"data": jittered(num_workers=1), "max_epochs": 2},
    "lasting workers": {
        "data": lambda: batches(Points(14), num_workers=1, persistent_workers=True),
        "max_epochs": 2,
    },
    "own generator": {"data": own_generator},
    "stream": {"data": lambda: batches(Stream(22))},
    "stateful": {"data": lambda: StatefulDataLoader(Points(22), N, shuffle=True)},
    "stateful stream": {"data": Counted, "max_steps": 11},
    "reloading": {"data": None, "module": Reloading, "reload_dataloaders_every_n_epochs": 2},
    "joined": {"callback": lambda: keeping(4, 16, micro_batch="auto")},
    "gan": {"module": lambda *_: ScheduledGAN(), "val": None},
    "tsa_recipe": {"callback": measuring(RecipeTSA)},
    "tsa_auto": {"callback": measuring(lambda: AutoTSA(n0=3 * N))},
}


def run(folder, callback=keeping, module=Net, optimizer=one_cycle, saver=by_steps, **options):
    defaults = {"data": jittered(), "val": loader(Points(8), shuffle=False), "max_epochs": 3}
    callback, others = callback(), [saver(folder)]
    net = module(0.3, optimizer)
    train(callback, net, others=others, enable_checkpointing=True, **{**defaults, **options})
    return net, callback.updates


@pytest.mark.parametrize("name", CASES)
def test_every_checkpoint_goes_on_to_the_same_bits(tmp_path, name):
    straight, updates = run(tmp_path / "straight", **CASES[name])
    paths = sorted((tmp_path / "straight").iterdir())
    assert len(paths) >= 3
    for path in paths[:: 1 + len(paths) // 10]:
        torch.load(path, weights_only=True)
        resumed, resumed_updates = run(tmp_path / "resumed", ckpt_path=path, **CASES[name])
        assert torch.equal(resumed.weights(), straight.weights()), path.name
        assert resumed_updates == updates, path.name
        if name != "gan" and (later := samples(resumed)):
            assert later == samples(straight)[-len(later) :], path.name


def test_saving_changes_nothing(tmp_path):
    saved, _ = run(tmp_path, val=None)
    unsaved = train(keeping(), Net(0.3, one_cycle), jittered(), max_epochs=3)
    assert torch.equal(saved.weights(), unsaved.weights())


def test_a_checkpoint_of_the_recipe_without_the_callback_goes_on_with_it(tmp_path):
    train(None, max_epochs=1).trainer.save_checkpoint(tmp_path / "plain.ckpt")
    callback = keeping(4 * N)
    module = train(callback, max_epochs=2, ckpt_path=tmp_path / "plain.ckpt")
    assert (module.trainer.global_step, callback.updates) == (26, 4)
    assert sorted(samples(module)) == list(range(50))


def test_the_other_modes_checkpoint_is_refused(tmp_path):
    train(keeping(), max_steps=2).trainer.save_checkpoint(tmp_path / "kept.ckpt")
    with pytest.raises(InputError, match="keep_recipe=True"):
        train(TSABatchCallback(), max_steps=4, ckpt_path=tmp_path / "kept.ckpt")
