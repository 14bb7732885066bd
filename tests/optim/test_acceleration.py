"""The accelerated carry-over, against its equations written out."""

import math
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader
from toys import QUIET

from tsa import TSABatchCallback
from tsa.optim.acceleration import accelerated, cut_spike
from tsa.optim.scaling import Past, known_rule

KS = (1,) * 200 + (2, 5, 3, 1, 8)
# The rate's k gains a tenth in an update at most, and loses twice that at most.
PACES = (1,) * 200 + (1.1, 1.21, 1.331, 1.1, 1.21)
RATE, DECAY = 0.01, 0.1
GRADIENTS = torch.randn(len(KS), 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def trained(kind, rule=None, **settings):
    weights, unused = (torch.ones(4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer, past = kind([weights, unused], lr=RATE, **settings), Past()
    own = dict(optimizer.param_groups[0])
    for k, gradient in zip(KS, GRADIENTS, strict=True):
        weights.grad = gradient.clone()
        if k == 1:
            optimizer.step()
        else:
            with accelerated(optimizer, rule or known_rule(optimizer), k, [RATE], past):
                optimizer.step()
        past = past.after(k)
        assert optimizer.param_groups[0] == own
    return weights.detach()


@pytest.mark.parametrize("form", [{}, {"foreach": True}, {"fused": True}])
def test_adamw_takes_nesterovs_step_and_decays_as_much_a_sample(form):
    weights, mean, squares, done = torch.ones(4, dtype=torch.float64), 0.0, 0.0, 0
    for update, (k, gradient) in enumerate(zip(KS, GRADIENTS, strict=True), start=1):
        done += k
        kept = max(0.9**k, min(0.9, 1 - 8 * k / done))
        mean = kept * mean + (1 - kept) * gradient
        squares = 0.999**k * squares + (1 - 0.999**k) * k * gradient**2
        if k == 1:
            step = mean / (1 - 0.9**update) / (squares / (1 - 0.999**update)).sqrt()
        else:
            ahead = (kept * mean + (1 - kept) * gradient) / (1 - kept ** (2 * update))
            step = PACES[update - 1] * k**0.125 * ahead / (squares / (1 - 0.999**done)).sqrt()
        weights = weights * (1 - k * RATE * DECAY) - RATE * step
    assert_close(trained(torch.optim.AdamW, weight_decay=DECAY, eps=1e-30, **form), weights)


@pytest.mark.parametrize("momentum", [0.9, 0.99])
def test_sgd_owes_each_recipe_step_the_same_whatever_k_comes_next(momentum):
    weights, owed = torch.ones(4, dtype=torch.float64), 0.0
    for k, gradient in zip(KS, GRADIENTS, strict=True):
        kept = max(momentum**k, 0.9)
        owed = kept * owed + k * gradient
        ahead = k**0.125 * (1 - kept) / (1 - momentum) * (kept * owed + k * gradient)
        weights = weights - RATE * (owed if k == 1 else ahead)
    assert_close(trained(torch.optim.SGD, momentum=momentum), weights)


def test_the_rate_catches_up_with_k_and_one_short_update_hardly_sets_it_back():
    past = Past().after(1)
    for _ in range(22):
        past = past.after(8)
    assert past.pace == 8
    assert past.after(1).after(8).pace > 7


@pytest.mark.parametrize(("epoch", "momentum"), [(None, 0.9), (160, 0.8), (40, 0.9**4)])
def test_the_momentums_memory_is_an_eighth_of_an_epoch_at_most(epoch, momentum):
    optimizer = torch.optim.SGD([torch.ones(1, requires_grad=True)], momentum=0.9)
    with accelerated(optimizer, known_rule(optimizer), 4, [RATE], Past(500, 2000), epoch):
        assert optimizer.param_groups[0]["momentum"] == pytest.approx(momentum)


def test_plain_sgd_takes_k_times_the_rate():
    moved = RATE * torch.tensor(KS, dtype=torch.float64) @ GRADIENTS
    assert_close(trained(torch.optim.SGD), 1 - moved)


def test_a_users_rule_is_taken_as_it_is():
    weights = torch.ones(4, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([weights], lr=RATE)
    for weights.grad in GRADIENTS:
        optimizer.step()
    assert_close(trained(torch.optim.Adam, rule=lambda group, k: {}), weights.detach())


@pytest.mark.parametrize(
    ("usual", "length", "left"), [(2, 1.4, 1.4), (2, 3, 1.5), (2, 100, 25), (0, 1, 0.25)]
)
def test_a_spike_is_cut_but_not_under_a_step_of_the_recipe(usual, length, left):
    gradient = torch.tensor([0.6, 0.8]) * length
    cut_spike(torch.optim.SGD([gradient]), [gradient], length**2, 4, Past(usual_length=usual))
    assert float(gradient.norm()) == pytest.approx(left)


@pytest.mark.parametrize(("usual", "length", "left"), [(2, 1.1, 1.1), (2, 100, 1.2), (0, 5, 5)])
def test_adams_spike_is_cut_to_little_over_the_usual_length(usual, length, left):
    gradient = torch.tensor([0.6, 0.8]) * length
    cut_spike(torch.optim.Adam([gradient]), [gradient], length**2, 4, Past(usual_length=usual))
    assert float(gradient.norm()) == pytest.approx(left)


class Noisy(pl.LightningModule):
    """A sample's gradient is the sample: a signal of ones, and noise that equals it at k = 6."""

    def __init__(self, optimizer):
        super().__init__()
        self.optimizer, self.weights = optimizer, torch.nn.Parameter(torch.zeros(300))

    def training_step(self, batch, index):
        return (batch @ self.weights).mean()

    def configure_optimizers(self):
        return self.optimizer(self.parameters(), lr=1e-4)


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, partial(torch.optim.SGD, momentum=0.9)])
def test_in_lightning_the_noise_scale_is_found(optimizer):
    torch.manual_seed(0)
    loader = DataLoader(1 + math.sqrt(6 * 2) * torch.randn(2400, 300), batch_size=2)
    callback = TSABatchCallback(keep_recipe=True, micro_batch="auto")
    pl.Trainer(**QUIET, max_epochs=1, callbacks=[callback]).fit(Noisy(optimizer), loader)
    assert callback.schedule.noise_scale == pytest.approx(6, rel=0.2)
    assert callback.updates < 1200 / 4


@pytest.mark.parametrize(
    ("optimizer", "is_damped"),
    [
        (torch.optim.Adam, True),
        (partial(torch.optim.SGD, momentum=0.85), True),
        (partial(torch.optim.SGD, momentum=0.9, dampening=0.5), False),
        (partial(torch.optim.Adam, betas=(0.5, 0.999)), False),
        (torch.optim.SGD, False),
        (torch.optim.RMSprop, False),
        (torch.optim.NAdam, False),
    ],
)
def test_the_schedule_is_told_whether_nesterovs_momentum_damps_the_steps(optimizer, is_damped):
    callback = TSABatchCallback(keep_recipe=True)
    trainer = pl.Trainer(**QUIET, max_steps=1, callbacks=[callback])
    trainer.fit(Noisy(optimizer), DataLoader(torch.ones(8, 300), batch_size=2))
    assert callback.schedule.is_damped == is_damped
