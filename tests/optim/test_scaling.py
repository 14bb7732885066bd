"""Each optimizer's scaling rule, against the plain optimizer on the same noisy gradients."""

import sys
from functools import partial

import pytest
import torch

from tsa import TSAOptimizer
from tsa.optim.rules import known_rule
from tsa.schedules import Constant, RecipeTSA

K, STEPS, SHAPE = 3, 240, (64, 64)
FIXED_RATE = {"relative_step": False, "scale_parameter": False}
# The module, the class, its rate and its other settings.
OPTIMIZERS = [
    ("torch.optim", "Adafactor", 1e-3, {}),
    ("transformers", "Adafactor", 1e-3, FIXED_RATE),
    ("transformers", "Adafactor", 1e-3, FIXED_RATE | {"beta1": 0.9}),
    ("transformers", "Adafactor", None, {"scale_parameter": False}),
    ("timm.optim", "AdamWLegacy", 1e-3, {}),
    ("timm.optim", "AdamWLegacy", 1e-3, {"corrected_weight_decay": True}),
    ("timm.optim", "NAdamW", 1e-3, {}),
    ("timm.optim", "Lion", 1e-3, {}),
    ("timm.optim", "Lamb", 1e-3, {"decoupled_decay": True, "max_grad_norm": None}),
    ("bitsandbytes.optim", "Adam", 1e-3, {}),
    ("bitsandbytes.optim", "AdamW8bit", 1e-3, {}),
    ("bitsandbytes.optim", "Lion", 1e-3, {}),
]


@pytest.fixture(autouse=True)
def no_hub(monkeypatch):
    """With this package at hand, bitsandbytes asks a hub for kernels as it is imported."""
    monkeypatch.setitem(sys.modules, "kernels", None)


def built(module, name, *args, **settings):
    if (kind := getattr(pytest.importorskip(module), name, None)) is None:
        pytest.skip(f"this {module} has no {name}")
    return kind(*args, **settings)


def trained(make, is_default, signal, noise):
    """The weights' mean, from ones. `is_default` is None for the plain optimizer."""
    weights, random = torch.nn.Parameter(torch.ones(SHAPE)), torch.Generator().manual_seed(0)
    optimizer = make([weights])
    if is_default is not None:
        schedule = RecipeTSA(min_batch=K, max_batch=K) if is_default else Constant(K)
        optimizer = TSAOptimizer(optimizer, schedule, batch_size=1, verbose=False)
    for _ in range(STEPS):
        weights.grad = signal + noise * torch.randn(SHAPE, generator=random)
        optimizer.step()
    assert is_default is None or optimizer.updates == STEPS // K
    return weights.detach().mean().item()


@pytest.mark.parametrize(("module", "name", "rate", "settings"), OPTIMIZERS)
def test_under_noise_a_sample_moves_a_weight_about_as_far(module, name, rate, settings):
    make = partial(built, module, name, lr=rate, weight_decay=1e-6, **settings)
    plain, published, default = (1 - trained(make, way, 0.05, 1) for way in (None, False, True))
    assert published == pytest.approx(plain, rel=0.2)
    assert default == pytest.approx(plain, rel=0.3)


@pytest.mark.parametrize("module", ["torch.optim", "timm.optim"])
def test_muon_steps_by_the_root_of_k_with_a_shorter_memory(module):
    gradients = torch.randn(6, 4, 8, 8, generator=torch.Generator().manual_seed(0))
    ours, naive = (torch.nn.Parameter(torch.ones(8, 8)) for _ in range(2))
    optimizer = built(module, "Muon", [ours], lr=0.01, momentum=0.95, weight_decay=0.1)
    optimizer = TSAOptimizer(optimizer, Constant(4), batch_size=1, verbose=False)
    scaled = built(module, "Muon", [naive], lr=0.02, momentum=0.85, weight_decay=0.2)
    for four in gradients:
        for ours.grad in four:
            optimizer.step()
        naive.grad = four.mean(0)
        scaled.step()
    torch.testing.assert_close(ours, naive, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("module", "name", "rate", "settings"), OPTIMIZERS)
def test_a_sample_decays_a_weight_as_much(module, name, rate, settings):
    make = partial(built, module, name, lr=rate, weight_decay=0.5, **settings)
    plain, *ours = (trained(make, way, 0, 0) for way in (None, False, True))
    assert plain < 0.9
    assert ours == pytest.approx([plain, plain], rel=0.02)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("torch.optim", "Adagrad"),
        ("timm.optim", "AdaBelief"),
        ("timm.optim", "Adafactor"),
        ("timm.optim", "Adan"),
        ("bitsandbytes.optim", "AdEMAMix"),
    ],
)
def test_adams_settings_alone_do_not_make_an_optimizer_known(module, name):
    assert known_rule(built(module, name, [torch.nn.Parameter(torch.ones(SHAPE))])) is None
