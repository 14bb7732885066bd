"""What may judge a validation finds no update open, since it would take that for a plateau."""

import pytest
import pytorch_lightning as pl
from pytorch_lightning.callbacks import EarlyStopping, Timer
from recipes import N, batches, keeping, train
from toys import Net, Points


class Patience(pl.Callback):
    def on_validation_end(self, trainer, module):
        self.decide(trainer)

    def decide(self, trainer):
        trainer.should_stop = bool(trainer.callback_metrics["val_loss"] < 0)


@pytest.mark.parametrize(
    ("other", "updates"),
    [(Patience(), 6), (EarlyStopping("val_loss", patience=99), 6), (Timer(), 2)],
)
def test_only_a_validation_that_may_be_judged_ends_an_update(other, updates):
    options = {"max_epochs": 1, "val_check_interval": 2, "others": [other]}
    train(callback := keeping(6 * N), Net(), lambda: batches(Points(48)), batches(), **options)
    assert callback.updates == updates


def test_the_update_after_a_stop_is_made_inside_the_modules_optimizer_step():
    class Bounded(Net):
        def optimizer_step(self, *args, **kwargs):
            super().optimizer_step(*args, **kwargs)
            self.net[-1].bias.data.zero_()

        def on_train_batch_end(self, *_):
            self.trainer.should_stop = self.global_step == 6

    module = train(callback := keeping(4 * N), Bounded(), max_epochs=1)
    assert callback.updates == 2 and not module.net[-1].bias.any()
