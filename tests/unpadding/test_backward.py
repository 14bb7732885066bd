"""The backward level, and what `tsa.unpad` promises of the model itself."""

import copy
import gc
import pickle
import weakref
from functools import partial
from unittest import mock

import pytest
import torch
from architectures import Encoder, assert_same, built, compared, loss_of, mask_of, text, with_lora
from torch import nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrizations
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import tsa

MASK = mask_of(0)[..., None]
REAL = float(MASK.float().mean())
FRAMES = torch.randn(*MASK.shape[:2], 256, generator=torch.Generator().manual_seed(0))
CLASSES = loss_of(**text("class"))


def layers():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(256, 256), nn.ReLU(inplace=True), nn.Linear(256, 256))


def masked(model, frames=FRAMES):
    output = model(frames)
    return (output.float() * MASK).square().mean(), [output]


def hooks_in(model):
    return sum(len(each._forward_pre_hooks) + len(each._forward_hooks) for each in model.modules())


@pytest.mark.parametrize(
    ("build", "step", "forward_share"),
    [
        (layers, masked, 2 / 5),
        (Encoder, CLASSES, 1 / 3),
        (partial(Encoder, batch_first=False), CLASSES, 1 / 3),
        (partial(built, "gpt2", hidden_size=256), loss_of(**text()), 1 / 3),
        (lambda: with_lora(built("gpt2", hidden_size=256)), loss_of(**text()), 1 / 2),
    ],
)
def test_the_backward_pass_multiplies_only_the_real_rows(build, step, forward_share):
    summary, products = compared(build(), step)
    assert products < forward_share + (1 - forward_share) * REAL + 0.04
    assert summary.level == "backward" and summary.padding == pytest.approx(1 - REAL, abs=0.01)
    assert summary.skipped == pytest.approx(1 - products, abs=0.04)
    assert 0 < summary.time_saved < summary.skipped and "backward pass" in str(summary)


def under_autocast(model):
    with torch.autocast("cpu", torch.bfloat16):
        return masked(model)


def with_checkpointing(model, is_reentrant):
    frames = FRAMES.clone().requires_grad_()
    return masked(partial(checkpoint, model, use_reentrant=is_reentrant), frames)


def with_offloading(model):
    with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().numpy(), torch.tensor):
        return masked(model)


@pytest.mark.parametrize(
    "step",
    [
        under_autocast,
        partial(with_checkpointing, is_reentrant=False),
        partial(with_checkpointing, is_reentrant=True),
        with_offloading,
    ],
)
def test_it_skips_under_autocast_checkpointing_and_offloading(step):
    assert compared(layers(), step, tolerance=0.01 if step is under_autocast else 1e-5)[1] < 0.75


def second_derivative(model):
    """A row's gradient is zero, and that gradient's derivative is not."""
    weights = MASK.float().requires_grad_()
    loss = (model(FRAMES).float().square() * weights).sum()
    (first,) = torch.autograd.grad(loss, model[0].weight, create_graph=True)
    penalty = first.square().sum()
    return penalty, torch.autograd.grad(penalty, weights, retain_graph=True)


def batched_gradients(model):
    loss, (output,) = masked(model)
    directions = torch.stack([FRAMES * MASK, FRAMES])
    options = {"is_grads_batched": True, "retain_graph": True}
    return loss, torch.autograd.grad(output, model[0].weight, directions, **options)


def transformed(model):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(FRAMES, FRAMES))).tangent
    jacobian = torch.func.grad(lambda frames: masked(model, frames)[0])(FRAMES)
    return masked(lambda x: torch.vmap(model)(x[None])[0])[0], [jacobian, tangent]


@pytest.mark.parametrize("step", [second_derivative, batched_gradients, transformed])
def test_other_kinds_of_derivative_are_the_users(step):
    compared(layers(), step)


def test_a_second_derivative_under_autocast_is_the_users():
    compared(layers(), torch.autocast("cpu", torch.bfloat16)(second_derivative), tolerance=0.02)


@pytest.mark.parametrize("is_in_the_input", [False, True])
def test_a_nan_in_a_padded_row_reaches_the_gradient_as_it_did(is_in_the_input):
    def gradient(layer):
        frames, incoming = FRAMES.clone(), FRAMES * MASK
        (frames if is_in_the_input else incoming)[1, -1, 100] = torch.nan
        layer(frames).backward(incoming)
        return layer.weight.grad

    unpadding = tsa.unpad(layer := layers()[0])
    assert_close(gradient(layer), gradient(layers()[0]), equal_nan=True, atol=1e-4, rtol=1e-4)
    assert layer.weight.grad.isnan().any() and unpadding.summary.skipped > 0


class Doubled(nn.Linear):
    def forward(self, inputs):
        return 2 * super().forward(inputs)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.__setitem__(0, Doubled(256, 256)),
        lambda model: parametrizations.spectral_norm(model[0]),
        lambda model: model[0].register_forward_hook(lambda *x: 2 * x[2], prepend=True),
        lambda model: model[0].register_forward_hook(lambda *x: 2 * x[2]),
        lambda model: model[2].register_full_backward_hook(lambda _, x, __: (2 * x[0],)),
    ],
)
def test_a_layer_that_the_user_changes_keeps_the_change(change):
    tsa.unpad(model := layers())
    change(model)
    compared(model, masked)


def test_a_hook_on_all_modules_keeps_its_effect():
    with nn.modules.module.register_module_forward_hook(lambda *x: 2 * x[2]):
        compared(layers(), masked)


def test_a_dense_gradient_has_no_line():
    summary, products = compared(layers(), lambda model: (model(FRAMES).square().mean(), []))
    assert products == 1 and str(summary) == ""


@pytest.mark.parametrize(("width", "reason"), [(16, "layers are too small"), (128, "2,170 tokens")])
def test_a_small_model_keeps_its_bits_and_is_told_why(width, reason):
    step = partial(masked, frames=FRAMES[..., :width])
    summary, _ = compared(nn.Linear(width, width), step, tolerance=0)
    assert summary.level is None and reason in str(summary)


@pytest.mark.parametrize("build", [Encoder, partial(built, "bert", "SequenceClassification")])
def test_the_peak_of_memory_is_no_higher(build):
    def peak(model):
        with torch.profiler.profile(profile_memory=True) as profile:
            CLASSES(model)[0].backward()
        events = sorted(profile.profiler.kineto_results.events(), key=lambda x: x.start_ns())
        changes = [event.nbytes() for event in events if event.name() == "[memory]"]
        return int(torch.tensor(changes).cumsum(0).max())

    tsa.unpad(model := build())
    assert peak(model) <= peak(build())


@pytest.mark.parametrize("arguments", [(None,), (nn.Linear,), (nn.ReLU(), "yes")])
def test_wrong_arguments_are_refused(arguments):
    with pytest.raises(tsa.InputError, match=r"takes a torch\.nn\.Module|must be True, False"):
        tsa.unpad(*arguments)


def test_the_model_keeps_its_handle_alive():
    handle = weakref.ref(tsa.unpad(model := nn.Linear(512, 512)))
    gc.collect()
    assert tsa.unpad(model) is handle()


def test_a_model_or_a_part_has_one_handle_whose_removal_leaves_no_hook():
    unpadding = tsa.unpad(model := Encoder())
    assert tsa.unpad(model.encoder) is tsa.unpad(nn.Sequential(model)) is unpadding
    unpadding.load_state_dict(unpadding.state_dict())
    unpadding.remove()
    assert hooks_in(model) == 0 and tsa.unpad(model) is not unpadding


def test_copies_and_pickles_keep_only_the_users_hooks():
    tsa.unpad(model := Encoder())
    model.head.register_forward_hook(print)
    assert hooks_in(copy.deepcopy(model)) == hooks_in(pickle.loads(pickle.dumps(model))) == 1


def test_a_dropped_model_is_freed_at_once():
    unpadding = tsa.unpad(model := layers())
    masked(model)[0].backward()
    weight = weakref.ref(model[0].weight)
    gc.disable()
    del model
    gc.enable()
    assert weight() is None and unpadding.summary.skipped > 0


def test_torchs_encoder_evaluates_on_its_fast_path_and_then_trains_unpadded():
    tsa.unpad(model := Encoder())
    stock = torch._transformer_encoder_layer_fwd
    with torch.no_grad(), mock.patch(f"torch.{stock.__name__}", side_effect=stock) as fast:
        CLASSES(model.eval())
    assert fast.call_count == 2 and compared(model.train(), CLASSES)[1] < 0.6


def test_a_compiled_model_compiles_once_and_keeps_its_gradient():
    torch._dynamo.reset()
    tsa.unpad(model := layers())
    graphs, plain = [], layers()
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    for each in (compiled, plain, compiled, plain):
        masked(each)[0].backward()
    assert len(graphs) == 1
    assert_same([model[0].weight.grad], [plain[0].weight.grad])


def test_a_gradient_for_the_input_alone_makes_no_product_for_the_weights():
    def step(model):
        frames = FRAMES.clone().requires_grad_()
        loss = model(frames).square().sum()
        return loss, torch.autograd.grad(loss, frames, retain_graph=True)

    assert compared(layers(), step)[1] == 1


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_scripted_and_lazy_parts_and_odd_attributes_are_left_alone():
    model = nn.Sequential(nn.LazyLinear(256), torch.jit.script(layers()), *layers())
    model.in_features = model.out_features = ["names"]
    unpadding = tsa.unpad(model)
    masked(model)[0].backward()
    assert unpadding.summary.level == "backward"


def test_a_model_may_hold_a_metric_whose_hash_changes():
    from torchmetrics import MeanMetric

    unpadding = tsa.unpad(model := nn.ModuleList([Encoder(), metric := MeanMetric()]))
    metric.update(1.0)
    metric.reset()
    assert tsa.unpad(metric) is unpadding
    unpadding.remove()
    assert hooks_in(model) == 0
