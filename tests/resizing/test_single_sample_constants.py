"""The estimate of L and w for models that are not convex, against autograd used naively."""

import pytest
import torch
from torch import nn
from torch.utils.data import default_collate
from toys import Net, Points, fit, measure

from tsa import Constants, InputError, TSABatchCallback
from tsa.schedules import AutoTSA, Constant, Diminishing, Exponential, NonConvexTSA

NEEDED = ("L", "w", "D")


class Wide(Net):
    """Each sample pulls its own way, so a step on one is far longer than the curvature shows."""

    def __init__(self, convex=False):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.register_buffer("spread", 3 * torch.randn(4, 60))
            hidden = [] if convex else [nn.Linear(60, 6), nn.ReLU()]
            self.net = nn.Sequential(*hidden, nn.Linear(60 if convex else 6, 2))

    def loss(self, batch):
        scores = self.net(4 * torch.sin(batch["x"] @ self.spread))
        return nn.functional.cross_entropy(scores, batch["y"])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)


def both_estimates(module, given=None):
    return [
        measure(module, NEEDED, given, estimate=estimate, micro_batch=50)[0]
        for estimate in ("first_weights", "single_samples")
    ]


def flat_gradient(module, value, **options):
    parts = torch.autograd.grad(value, list(module.parameters()), **options)
    return torch.cat([part.flatten() for part in parts])


def test_L_is_what_single_samples_see_and_L_w_still_bounds_the_noise_term():
    module = Wide()
    first, revised = both_estimates(module)
    each = torch.stack([flat_gradient(module, module.loss(default_collate([s]))) for s in Points()])
    loss = module.loss(default_collate(list(Points())))
    assert pytest.approx(float(each.var(0).sum()) / (2 * loss.item()), rel=1e-3) == revised.L
    assert revised.L > 1.5 * first.L
    assert revised.D == first.D

    gradient = flat_gradient(module, loss, create_graph=True)
    noise_term = sum(
        float(noise @ flat_gradient(module, gradient @ noise, retain_graph=True)) / 49
        for noise in each - each.mean(0)
    )
    assert noise_term < revised.L * revised.w < first.L * first.w


def test_a_convex_model_that_does_not_say_so_keeps_its_constants():
    first, revised = both_estimates(Wide(convex=True))
    assert first.w / (2 * first.D) > first.L
    assert revised == first


def test_given_constants_are_kept_and_a_given_L_leaves_w_as_it_is():
    first, revised = both_estimates(Wide(), Constants(L=2.0))
    assert revised == first
    assert both_estimates(Wide(), Constants(w=900.0, D=0.5))[1] == Constants(900, None, 900, 0.5)


@pytest.mark.parametrize("module", [Wide(), Net(dropout=0.3, norm=True)])
def test_a_network_is_found_not_convex(module):
    assert both_estimates(module, Constants(w=900.0, D=0.5))[1].L == 900


def test_its_probes_are_counted():
    class Counting(Wide):
        def loss(self, batch):
            sizes.append(len(batch["y"]))
            return super().loss(batch)

    sizes = []
    _, spent = measure(Counting(), NEEDED, Constants(w=5.0, D=1.0), estimate="single_samples")
    # The last pass is the run's one step, and a Hessian product counts twice.
    assert spent == 2 * sum(sizes[:-1])


def test_it_is_the_default_where_one_over_L_is_a_step_on_one_sample():
    follow = [NonConvexTSA(), NonConvexTSA(n0=8), Exponential(), Diminishing(), Constant(1)]
    others = [AutoTSA(), Constant(), Exponential(n0=16), NonConvexTSA(step_size=0.1)]
    assert {schedule.estimate for schedule in follow} == {"single_samples"}
    assert {schedule.estimate for schedule in others} == {"first_weights"}
    with pytest.raises(InputError, match="first_weights, single_samples"):
        Constant(estimate="pilot")


@pytest.mark.parametrize(
    ("estimate", "set_step_size", "is_revised"),
    [(None, True, True), ("first_weights", True, False), (None, False, False)],
)
def test_a_run_takes_it_only_where_L_sets_the_step_size(estimate, set_step_size, is_revised):
    callback = TSABatchCallback(NonConvexTSA(estimate=estimate), set_step_size=set_step_size)
    module = Wide()
    module.make_optimizer = lambda parameters: torch.optim.SGD(parameters, lr=0.001)
    expected = both_estimates(module)[is_revised]
    fit(callback, module, max_steps=1)
    assert pytest.approx(expected.L, rel=0.1) == callback.constants.L
