"""Code that would take the wait for an update for a plateau is found by what it does."""

import pytest
import pytorch_lightning as pl
import transformers as hf
from pytorch_lightning.callbacks import EarlyStopping, Timer
from recipes import N, batches, keeping, train
from toys import Net, Points

from tsa.integrations.judges import judge_progress


class Patience(pl.Callback):
    def on_validation_end(self, trainer, module):
        self.decide(trainer)

    def decide(self, trainer):
        trainer.should_stop = bool(trainer.callback_metrics["val_loss"] < 0)


class TrainersPatience(hf.TrainerCallback):
    def on_evaluate(self, args, state, control, metrics, **_):
        control.should_training_stop = metrics["eval_loss"] < 0


class StopWords:
    pass


class Deadline(hf.TrainerCallback):
    def on_step_end(self, args, state, control, **_):
        control.should_training_stop = state.global_step > 99


@pytest.mark.parametrize(
    "judge", [Patience(), TrainersPatience(), EarlyStopping("loss"), hf.EarlyStoppingCallback()]
)
def test_an_early_stopper_is_found_whatever_its_name(judge):
    assert judge_progress([judge])


@pytest.mark.parametrize(
    "other", [StopWords(), Timer(), Net(), Deadline(), hf.DefaultFlowCallback()]
)
def test_what_judges_no_validation_is_not(other):
    assert not judge_progress([other])


@pytest.mark.parametrize(("others", "updates"), [([Patience()], 6), ([], 2)])
def test_only_a_judged_validation_ends_an_update(others, updates):
    module, callback = Net(), keeping(6 * N)
    module.words = StopWords()
    options = {"max_epochs": 1, "val_check_interval": 2, "others": others}
    train(callback, module, lambda: batches(Points(48)), batches(), **options)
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
