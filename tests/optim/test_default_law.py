"""The default rule's update, against what the plain optimizer does on the same gradients."""

import copy
import math
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from loops import GivenSteps
from torch.optim import SGD, AdamW
from torch.testing import assert_close
from torch.utils.data import DataLoader
from toys import QUIET

from tsa import TSABatchCallback, TSAOptimizer
from tsa.schedules import RecipeTSA
from tsa.schedules.recipe import MOST_RATE

RATE, SIZE = 0.01, 2000
# With the first update they take 200 + 19 steps.
KS = (1,) * 199 + (2, 5, 3, 1, 8)


def noise(steps, seed=0):
    return torch.randn(steps, SIZE, generator=torch.Generator().manual_seed(seed)).double()


def made(kind=AdamW, *ks, layers=1, rule=None, **settings):
    """With no k, the plain optimizer."""
    model = torch.nn.ParameterList(torch.ones(SIZE).double() for _ in range(layers))
    optimizer = kind(model.parameters(), lr=RATE, **settings)
    options = {"batch_size": 1, "carry_over": rule, "model": model, "verbose": False}
    return TSAOptimizer(optimizer, GivenSteps(*ks), **options) if ks else optimizer


def moved(optimizer, gradients, layers=1):
    """How far these gradients move the last of so many layers."""
    parameters = optimizer.param_groups[0]["params"][:layers]
    start = parameters[-1].detach().clone()
    for gradient in gradients:
        for parameter in parameters:
            parameter.grad = gradient.clone()
        optimizer.step()
    return parameters[-1].detach() - start


def squares(optimizer):
    return next(iter(optimizer.state.values()))["exp_avg_sq"]


@pytest.mark.parametrize("k", [2, 8, 32])
@pytest.mark.parametrize("memory", [0.95, 0.999])
def test_under_noise_the_squares_are_where_the_plain_adamws_are(k, memory):
    ours, plain = (made(AdamW, *ks, betas=(0.9, memory)) for ks in ([1] * 95 + [k], []))
    moved(ours, noise(416)), moved(plain, noise(416))
    assert ours.updates == 96 + 320 // k
    assert float(squares(ours).mean() / squares(plain).mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("is_loaded", [True, False], ids=["loads our state", "outlives us"])
def test_a_plain_adamw_goes_on_with_the_steps_of_a_run_that_never_had_us(is_loaded):
    ours, plain = made(AdamW, 8, weight_decay=0), made(weight_decay=0)
    moved(ours, noise(401)), moved(plain, noise(401))
    later = made(weight_decay=0) if is_loaded else ours.optimizer
    if is_loaded:
        later.load_state_dict(copy.deepcopy(ours.state_dict()))
    del ours
    lengths = [float(moved(each, 1 + noise(30, seed=1)).norm()) for each in (later, plain)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.03)


@pytest.mark.parametrize("kind", [AdamW, SGD])
def test_a_sample_decays_a_weight_as_much_as_it_did(kind):
    zeros = 0 * noise(219)
    ours, plain = made(kind, 2, 5, 3, 1, 9, 11, weight_decay=0.1), made(kind, weight_decay=0.1)
    assert_close(moved(ours, zeros), moved(plain, zeros), atol=0, rtol=0.01)


@pytest.mark.parametrize("form", [{"foreach": True}, {"fused": True}])
@pytest.mark.parametrize("amsgrad", [False, True])
def test_all_forms_of_adamw_take_the_same_steps(form, amsgrad):
    forms = (made(AdamW, *KS, amsgrad=amsgrad, **each) for each in (form, {"foreach": False}))
    assert_close(*(moved(each, noise(219)) for each in forms), atol=1e-6, rtol=0)


@pytest.mark.parametrize("k", [4, 16])
def test_a_layer_that_is_unfrozen_late_takes_steps_within_the_scaled_rate(k):
    optimizer = made(AdamW, k, layers=2, weight_decay=0)
    moved(optimizer, noise(1 + 40 * k), layers=1)
    for gradients in noise(6 * k, seed=1).split(k):
        assert moved(optimizer, gradients, layers=2).abs().max() <= MOST_RATE * RATE


def test_a_paged_state_is_left_to_the_optimizer():
    class Paged(AdamW):
        is_paged, writes = True, 0

        def step(self):
            self.writes -= squares(self)._version if self.state else 0
            super().step()
            self.writes += squares(self)._version

    moved(ours := made(Paged, 4), noise(13))
    assert ours.updates == 4 and squares(ours)._version == ours.writes


def test_torchaos_adamw_stays_at_k_1():
    kind = type("AdamW8bit", (torch.optim.Optimizer,), {"__module__": "torchao.optim.adam"})
    kind.step = lambda self: None
    ours = made(lambda weights, lr: kind(weights, {"lr": lr, "betas": (0.9, 0.999)}), 4)
    with pytest.warns(UserWarning, match="no scaling rule is known for AdamW8bit"):
        moved(ours, noise(9))
    assert ours.updates == 9


def test_plain_sgd_is_held_to_its_peak_rate():
    gradients = noise(1).expand(219, SIZE)
    assert_close(moved(made(SGD, 2), gradients), moved(made(SGD), gradients[:110]))


def test_a_users_rule_is_taken_as_it_is():
    gradients = noise(1).expand(13, SIZE)
    ours = made(AdamW, 4, rule=lambda group, k: {})
    assert_close(moved(ours, gradients), moved(made(), gradients[:4]))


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
    callback = TSABatchCallback(RecipeTSA(haste=4), micro_batch="auto")
    pl.Trainer(**QUIET, max_epochs=1, callbacks=[callback]).fit(Noisy(optimizer), loader)
    assert callback.summary.noise_scale == pytest.approx(6 * 2, rel=0.25)
    assert callback.updates < 1200 / 3


class Bowl(Noisy):
    """The minimum is at ones, and the noise scale is several steps from the start."""

    def training_step(self, batch, index):
        noise = batch.mean(0) @ (self.weights - self.weights.detach())
        return (self.weights - 1).square().sum() / 2 + noise


@pytest.mark.parametrize(
    ("kind", "clip"),
    [
        (torch.optim.Adam, None),
        (torch.optim.Adam, 0.01),
        (partial(torch.optim.SGD, momentum=0.9), None),
    ],
)
@pytest.mark.parametrize("is_converged", [True, False])
def test_a_constant_rate_is_cooled_only_near_the_noise_floor(kind, clip, is_converged):
    rate = (0.02 if kind is torch.optim.Adam else 0.002) * (1 if is_converged else 0.03)

    def excess(*callbacks):
        torch.manual_seed(0)
        module = Bowl(lambda weights, lr: kind(weights, lr=rate))
        loader = DataLoader(5 * torch.randn(1600, 300), batch_size=2)
        options = {"max_epochs": 1, "gradient_clip_val": clip, "callbacks": [*callbacks]}
        pl.Trainer(**QUIET, **options).fit(module, loader)
        return float((module.weights.detach() - 1).square().sum())

    ratio = excess(callback := TSABatchCallback(keep_recipe=True)) / excess()
    if is_converged:
        assert ratio < 0.85 and callback.summary.largest_batch_size >= 16
    else:
        assert ratio < 1.02 and "still falling quickly" in str(callback.summary)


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
