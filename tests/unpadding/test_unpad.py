"""What `tsa.unpad` promises besides the gradient."""

import copy
import io
import pickle
import warnings
from functools import partial
from unittest import mock

import architectures
import pytest
import torch
from architectures import BERT, GPT2, LLAMA, UNPADDED, Case, Encoder, built, checkpointed, text
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn import functional
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import tsa
from tsa.unpadding import prices
from tsa.unpadding.layers import may_be_checkpointed

CLASSES, DECODER, OWN = (UNPADDED[name] for name in ("BERT", "Llama", "nn.TransformerEncoder"))


def started(case, passes=2):
    model = case.build()
    unpadding = tsa.unpad(model)
    for seed in range(passes):
        case.loss(model, case.batch(seed)).backward()
    return model, unpadding


def assert_same_gradient(case, model, theirs=None, tolerance=2e-6):
    """Gives the share of the products that it took."""
    theirs = theirs or case.build()
    (gradient, products), (expected, every) = (case.gradient(m, 5) for m in (model, theirs))
    assert (gradient - expected).norm() <= tolerance * expected.norm()
    return products / every


def hooks_in(model):
    return sum(len(m._forward_pre_hooks) + len(m._forward_hooks) for m in model.modules())


@pytest.mark.parametrize("value", [None, torch.nn.Linear, lambda x: x])
def test_what_is_no_module_is_refused(value):
    with pytest.raises(tsa.InputError, match=r"takes a torch\.nn\.Module"):
        tsa.unpad(value)


def test_unpadding_a_model_or_a_part_again_is_harmless():
    model, unpadding = started(CLASSES)
    assert tsa.unpad(model) is tsa.unpad(model.bert) is tsa.unpad(nn.Sequential(model)) is unpadding
    assert assert_same_gradient(CLASSES, model) < 0.5


def test_after_remove_the_model_has_no_hook_and_its_own_bits():
    model, unpadding = started(CLASSES)
    unpadding.remove()
    assert hooks_in(model) == 0 and unpadding.summary.skipped > 0
    assert assert_same_gradient(CLASSES, model, tolerance=0) == 1


def test_copies_and_pickles_know_nothing_of_it_and_keep_the_users_hooks():
    model, _ = started(OWN)
    model.head.register_forward_hook(print)
    assert b"tsa" not in pickle.dumps(model).replace(b"architectures", b"")
    torch.save(model, file := io.BytesIO())
    for other in (
        copy.deepcopy(model),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        assert type(other) is Encoder and hooks_in(other) == 1
    assert list(model.state_dict()) == list(OWN.build().state_dict())


@pytest.mark.parametrize("case", [DECODER, OWN])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_evaluation_has_the_same_bits_at_every_position(case, has_gradient):
    model, _ = started(case)
    with torch.set_grad_enabled(has_gradient):
        ours, theirs = (m.eval()(**case.batch(3)) for m in (model, case.build()))
    assert torch.equal(getattr(ours, "logits", ours), getattr(theirs, "logits", theirs))
    assert assert_same_gradient(case, model.train()) < 0.5


def test_generation_in_training_mode_is_the_same():
    model, _ = started(DECODER)
    batch = text(is_left=True)(3)
    del batch["labels"]
    ours, theirs = (m.generate(**batch, max_new_tokens=3) for m in (model, DECODER.build()))
    assert torch.equal(ours, theirs)


def test_hooks_and_outputs_have_padded_shapes_and_the_real_positions_values():
    case = UNPADDED["BERT, masked tokens"]
    batch, found = case.batch(4), []
    for model in (started(case)[0], case.build()):
        seen, layer = [], model.bert.encoder.layer[1]
        model.set_attn_implementation("eager")
        layer.output.dense.register_forward_pre_hook(lambda _, x, seen=seen: seen.append(x[0]))
        layer.output.dense.register_forward_hook(lambda *x, seen=seen: seen.append(x[2]))
        output = model(**batch, output_hidden_states=True, output_attentions=True)
        states = [output.logits, *output.hidden_states]
        assert all(type(x) is torch.Tensor and x.isfinite().all() for x in states)
        seen += torch.autograd.grad(output.loss, output.hidden_states[1])
        seen.append(output.attentions[1].transpose(1, 2))
        found.append([x[batch["attention_mask"] > 0] for x in (*states, *seen)])
    assert_close(*found)


def test_attention_gets_only_the_users_shapes():
    shapes, own = [], functional.scaled_dot_product_attention
    model, _ = started(CLASSES)
    with mock.patch.object(functional, own.__name__, side_effect=own) as attention:
        for each in (model, CLASSES.build()):
            each(**CLASSES.batch(3))
            shapes.append([[x.shape for x in call.args[:3]] for call in attention.call_args_list])
            attention.reset_mock()
    assert shapes[0] == shapes[1] != []


@pytest.mark.parametrize("name", ["BERT", "BART", "wav2vec 2.0", "nn.Transformer"])
def test_a_pass_waits_for_the_device_once(name):
    class Waits(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += any(x in str(func) for x in ("nonzero", "_local_scalar", "unique"))
            return func(*args, **(kwargs or {}))

    def waits(model):
        batch = case.batch(3)
        transfers = mock.Mock(side_effect=own)
        numpy = mock.patch.object(torch.Tensor, "numpy", lambda *a, **k: transfers(*a, **k))
        with Waits() as mode, numpy:
            case.loss(model, batch).backward()
        return mode.count + transfers.call_count

    case, own = UNPADDED[name], torch.Tensor.numpy
    assert waits(started(case)[0]) == waits(case.build()) + 1


def test_a_loss_that_begins_to_read_the_padding_stops_it_for_good():
    model, unpadding = started(OWN)
    model.pools_padding = True
    with pytest.warns(UserWarning, match=r"stopped: .* of encoder\.layers\.1\.linear2") as caught:
        OWN.gradient(model, 2)
        model.pools_padding = False
        assert [assert_same_gradient(OWN, model, tolerance=0) for _ in range(4)] == [1] * 4
    assert len(caught) == 1 and "reads padded" in unpadding.summary.reason


def test_a_label_that_turns_up_in_the_padding_is_seen():
    model, unpadding = started(DECODER)
    batch = DECODER.batch(2)
    model(**batch | {"labels": batch["input_ids"]}).loss.backward()
    with pytest.warns(UserWarning, match="padded positions of lm_head"):
        assert unpadding.summary.reason


def test_a_head_that_starts_at_zero_proves_nothing():
    def build():
        model = Encoder(pools_padding=True)
        nn.init.zeros_(model.head.weight)
        return model

    case = Case(build, OWN.batch)
    (model, unpadding), theirs = started(case, passes=3), case.build()
    for each in (model, theirs):
        nn.init.eye_(each.head.weight)
    assert assert_same_gradient(case, model, theirs, tolerance=0) == 1
    with pytest.warns(UserWarning, match="stopped"):
        assert unpadding.summary.skipped == 0


def test_a_frozen_backbone_is_left_padded_with_the_reason():
    def build():
        model = Encoder(pools_padding=True).requires_grad_(False)
        model.head.requires_grad_(True)
        return model

    case = Case(build, OWN.batch)
    model, unpadding = started(case, passes=4)
    assert assert_same_gradient(case, model, tolerance=0) == 1
    assert "gradient" in unpadding.summary.reason


def test_batch_norm_over_the_positions_counts_as_reading_them():
    class Normed(nn.BatchNorm1d):
        def forward(self, states):
            return super().forward(states.mT).mT

    def build():
        model = architectures.Frames()
        model.layers.append(Normed(architectures.HIDDEN))
        return model

    case = Case(build, architectures.frames)
    with pytest.warns(UserWarning, match="stopped"):
        assert assert_same_gradient(case, started(case)[0], tolerance=0) == 1


def test_an_overflow_is_not_taken_for_reading_the_padding():
    model, unpadding = started(CLASSES)
    (model(**CLASSES.batch(2)).loss * torch.inf).backward()
    assert assert_same_gradient(CLASSES, model) < 0.5 and unpadding.summary.reason is None


@pytest.mark.parametrize("name", ["LoRA, checkpointing", "T5", "nn.TransformerEncoder"])
def test_under_autocast_the_gradient_is_the_users_to_its_rounding(name):
    def loss(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return architectures.own_loss(model, batch)

    case = Case(UNPADDED[name].model, UNPADDED[name].batch, loss)
    assert assert_same_gradient(case, started(case)[0], tolerance=0.01) < 0.5


def test_a_layer_at_four_bits_gets_the_real_positions():
    import bitsandbytes as bnb

    def build():
        model = architectures.Frames()
        model.layers[2] = bnb.nn.Linear4bit(512, 128, bias=False, quant_type="nf4").to("cpu")
        return model

    case = Case(build, architectures.frames)
    assert assert_same_gradient(case, started(case)[0], tolerance=1e-3) < 0.5


def with_dropout(build):
    def model():
        found = build()
        for module in found.modules():
            if isinstance(module, nn.Dropout):
                module.p = 0.2
        return found

    return model


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_checkpointing_draws_the_dropout_of_its_own_forward_pass(is_reentrant):
    def gradient(build):
        case = Case(with_dropout(build), architectures.two_sides, architectures.preference)
        return case.gradient(started(case)[0], 3)[0]

    assert_close(gradient(checkpointed(GPT2, is_reentrant)), gradient(GPT2))


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_checkpointed_activations_may_be_offloaded(is_wrapped):
    def wrapped():
        model = LLAMA()
        model.config.use_cache = False
        for index, layer in enumerate(model.model.layers):
            model.model.layers[index] = checkpoint_wrapper(layer)
        return model

    def loss(model, batch):
        with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().numpy(), torch.tensor):
            return model(**batch).loss

    case = Case(wrapped if is_wrapped else checkpointed(LLAMA), text(), loss)
    assert assert_same_gradient(case, started(case)[0]) < 0.5


def test_checkpointings_hooks_are_noticed():
    layer = torch.nn.Identity()
    assert not may_be_checkpointed(layer)
    with torch.autograd.graph.save_on_cpu():
        assert may_be_checkpointed(layer)


def test_a_pass_that_is_replayed_with_a_gradient_draws_the_same_dropout():
    case = Case(with_dropout(BERT), CLASSES.batch)
    model, logits = started(case)[0], []
    for has_gradient in (False, True):
        torch.manual_seed(1)
        with torch.set_grad_enabled(has_gradient):
            logits.append(model(**case.batch(3)).logits)
    assert_close(*logits)
    assert case.gradient(model, 3)[1] < 0.5 * case.gradient(case.build(), 3)[1]


def test_a_source_and_a_target_keep_their_own_masks_where_one_held_the_other_at_first():
    def nested(seed):
        batch = architectures.pair(seed)
        if seed == 0:
            batch["target"] = batch["source"] * (torch.arange(48) < 20)
        return batch

    case = Case(architectures.Translator, nested)
    model, unpadding = started(case, passes=4)
    assert assert_same_gradient(case, model) < 0.9 and unpadding.summary.reason is None


def test_a_batch_with_as_many_rows_as_positions_is_read_the_right_way():
    def square(seed):
        return {key: x[:, :12] if x.dim() > 1 else x for key, x in OWN.batch(seed).items()}

    case = Case(partial(Encoder, batch_first=False), square)
    with mock.patch.object(prices, "_CPU", prices._CPU._replace(overhead=0)):
        assert assert_same_gradient(case, started(case)[0]) < 0.9


def test_padding_that_begins_late_is_found():
    def late(seed):
        batch = CLASSES.batch(seed)
        full = {"input_ids": torch.randint(3, 90, (12, 48)), "attention_mask": torch.ones(12, 48)}
        return batch | full if seed < 3 else batch

    case = Case(BERT, late)
    model, unpadding = started(case, passes=3)
    assert "no padding" in unpadding.summary.reason and hooks_in(model) == 2
    assert [assert_same_gradient(case, model) for _ in range(4)][-1] < 0.5


def test_a_small_model_is_left_alone_with_the_reason():
    sizes = {"hidden_size": 16, "intermediate_size": 32}
    case = Case(built("SequenceClassification", "bert", **sizes), text("class"))
    model, unpadding = started(case, passes=6)
    assert assert_same_gradient(case, model, tolerance=0) == 1
    assert "too small" in unpadding.summary.reason and unpadding.summary.padding > 0.5


def test_a_gpu_gains_only_once_it_is_full():
    """BERT-base took 17 ms for 1,024 tokens on an A100, and 44 ms for 8,192."""
    bert = prices.Work(72, 12 * 12 * 768**2, 12 * 9 * 768)
    for tokens, published, pays in (
        (1024, 0.017, False),
        (8192, 0.044, False),
        (32768, None, True),
    ):
        theirs = prices.seconds(bert, tokens, "cuda")
        assert theirs == pytest.approx(published or theirs, rel=0.2)
        assert (prices.seconds(bert, tokens, "cuda", tokens // 3) < theirs) == pays


def test_experts_with_a_capacity_are_left_alone():
    model = BERT()
    model.bert.encoder.expert_capacity = 4
    assert "capacity" in tsa.unpad(model).summary.reason


@pytest.mark.parametrize("how", ["module", "function", "layers"])
def test_a_compiled_model_compiles_a_bounded_number_of_times(how):
    torch._dynamo.reset()
    case, graphs = UNPADDED["features"], []
    options = {"backend": lambda graph, _: graphs.append(graph) or graph, "dynamic": False}
    model = call = case.build()
    unpadding = tsa.unpad(model)
    if how == "layers":
        model.layers.compile(**options)
    else:
        call = torch.compile(model if how == "module" else lambda **x: model(**x), **options)
    for seed in range(8):
        model.zero_grad()
        call(**case.batch(seed)).backward()
    assert 1 <= len(graphs) <= 2 and "compiled" in unpadding.summary.reason
    gradient = torch.cat([p.grad.flatten() for p in model.parameters()])
    assert_close(gradient, case.gradient(case.build(), 7)[0])


def test_a_compiled_activation_between_unpadded_layers_keeps_the_gradient():
    torch._dynamo.reset()
    graphs = []

    def build(activation=functional.gelu):
        model = BERT()
        for layer in model.bert.encoder.layer:
            del layer.intermediate.intermediate_act_fn
            layer.intermediate.intermediate_act_fn = activation
        return model

    fused = torch.compile(lambda x: functional.gelu(x), backend=lambda g, _: graphs.append(g) or g)
    model, _ = started(Case(partial(build, fused), CLASSES.batch), passes=10)
    assert assert_same_gradient(CLASSES, model) < 0.5 and len(graphs) <= 2


@pytest.mark.parametrize("stop", [1, 3])
def test_with_its_state_a_run_resumes_bit_for_bit(stop):
    case = Case(with_dropout(BERT), CLASSES.batch)
    (model, unpadding), resumed = started(case, stop), case.build()
    torch.save(unpadding.state_dict(), file := io.BytesIO())
    again = tsa.unpad(resumed)
    again.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    found = [torch.manual_seed(1) and case.gradient(each, 4)[0] for each in (model, resumed)]
    assert torch.equal(*found) and again.summary == unpadding.summary


@pytest.mark.parametrize("name", ["BERT", "Llama", "BART"])
def test_the_peak_of_memory_is_lower(name):
    def peak(model):
        model.zero_grad()
        with torch.profiler.profile(profile_memory=True) as profile:
            case.loss(model, case.batch(2)).backward()
        events = sorted(profile.profiler.kineto_results.events(), key=lambda x: x.start_ns())
        changes = [event.nbytes() for event in events if event.name() == "[memory]"]
        return int(torch.tensor(changes).cumsum(0).max())

    case = UNPADDED[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert peak(started(case)[0]) < 0.8 * peak(case.build())


def test_an_error_in_the_forward_pass_loses_nothing():
    model, _ = started(OWN)
    with pytest.raises(RuntimeError), mock.patch("torch.Tensor.permute", side_effect=RuntimeError):
        model(**OWN.batch(2))
    assert assert_same_gradient(OWN, model) < 0.5
