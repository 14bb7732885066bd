"""The forward level, against the same model and random numbers without unpadding."""

import copy
from functools import partial, wraps
from unittest import mock

import pytest
import torch
from architectures import ROWS, built, checkpointed, compared, loss_of, text, with_lora
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import tsa
from tsa.unpadding.listed import DECODERS, ENCODERS

REAL = float(text()["attention_mask"].float().mean())
CLASSES = loss_of(**text("class"))
bert = partial(built, "bert", "SequenceClassification")


def masked_logits(**batch):
    def step(model):
        output, mask = model(**batch, output_hidden_states=True), batch["attention_mask"] > 0
        return output.loss, [each[mask] for each in (output.logits, *output.hidden_states)]

    return step


@pytest.mark.parametrize("name", sorted(DECODERS))
def test_a_decoder_computes_only_its_real_positions(name):
    options = {"attn_implementation": "eager"} if name == "gemma2" else {}
    summary, products = compared(built(name, **options), masked_logits(**text()), True)
    assert summary.level == "forward" and products < REAL + 0.02
    assert summary.padding == pytest.approx(1 - REAL)
    assert summary.skipped == pytest.approx(1 - products, abs=0.02)


@pytest.mark.parametrize("name", sorted(ENCODERS - {"bart"}))
def test_an_encoder_with_a_pooled_head_does_so_by_default(name):
    summary, products = compared(built(name, "SequenceClassification"), CLASSES)
    assert summary.level == "forward" and summary.reason is None and products < REAL + 0.03


def test_bart_skips_the_sources_padding():
    batch = text() | {"labels": text(seed=1)["labels"][:, :8].contiguous()}
    summary, products = compared(built("bart", "Seq2SeqLM"), loss_of(**batch), True)
    assert summary.level == "forward" and products < REAL + 0.08


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize(
    ("name", "head", "labels"),
    [
        ("llama", "CausalLM", "tokens"),
        ("gpt2", "SequenceClassification", "class"),
        ("bert", "SequenceClassification", "class"),
        ("bert", "TokenClassification", "tags"),
        ("distilbert", "MaskedLM", "masked"),
    ],
)
def test_hidden_positions_that_the_head_reads_are_computed(name, head, labels, attention):
    left, right = text(labels, is_left=True), text(labels)
    batch = {key: torch.cat([left[key][:6], right[key][6:]]) for key in left}
    batch["attention_mask"][1] = batch["attention_mask"][2, -2:] = 0
    if labels != "class":
        batch["labels"][3, 5] = 1
    model = built(name, head, attn_implementation=attention)
    assert compared(model, loss_of(**batch), True)[0].level == "forward"


def test_a_loss_of_ones_own_may_predict_the_first_token_from_the_padding():
    def step(model):
        logits = model(batch["input_ids"], batch["attention_mask"]).logits[:, :-1]
        return functional.cross_entropy(logits.mT, batch["labels"][:, 1:]), []

    batch = text(is_left=True)
    assert compared(built("llama"), step, True)[1] < REAL + 0.05


def two_passes(model):
    sides = [text(None, seed) for seed in (0, 1)]
    states = [model(**side).logits * side["attention_mask"][..., None] for side in sides]
    first, second = (functional.normalize(each.sum(1)) for each in states)
    return functional.cross_entropy(5 * first @ second.T, torch.arange(ROWS)), []


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("name", ["llama", "gpt2"])
def test_checkpointing_under_lora_uses_the_mask_of_each_pass(name, is_reentrant):
    model = with_lora(checkpointed(built(name), is_reentrant))
    assert compared(model, two_passes, True)[1] < 0.5


def test_a_whole_model_may_be_checkpointed():
    def step(model):
        return checkpoint(lambda: CLASSES(model)[0] + other(model)[0], use_reentrant=False), []

    other = loss_of(**text("class", 1))
    assert compared(bert(), step)[1] < 0.5


def test_lora_may_be_added_afterwards_and_autocast_used():
    def step(model):
        with torch.autocast("cpu", torch.bfloat16):
            return loss_of(**text())(model)

    tsa.unpad(model := built("llama"), skip_forward=True)
    assert compared(with_lora(model), step, tolerance=0.02)[1] < REAL + 0.05


def test_a_layer_at_four_bits_gets_the_real_positions():
    import bitsandbytes as bnb

    model = built("llama")
    layer = bnb.nn.Linear4bit(512, 128, bias=False, quant_type="nf4").to("cpu")
    model.model.layers[0].mlp.down_proj = layer
    assert compared(model, loss_of(**text()), True, tolerance=1e-3)[0].level == "forward"


def test_feed_forward_chunks_are_left_padded():
    assert compared(bert(chunk_size_feed_forward=16), CLASSES)[0].level == "forward"


@pytest.mark.parametrize(
    ("name", "head", "labels", "options"),
    [
        ("llama", "CausalLM", "tokens", {}),
        ("llama", "SequenceClassification", "class", {"use_cache": True}),
        ("bert", "SequenceClassification", "class", {"output_hidden_states": True}),
        ("bert", "TokenClassification", "tags", {}),
    ],
)
def test_outputs_with_a_position_axis_are_whole_by_default(name, head, labels, options):
    def step(model):
        output = model(**text(labels), **options)
        return output.loss, [output.logits, *(output.hidden_states or ())]

    summary, _ = compared(built(name, head), step)
    assert summary.level == "backward" and "skip_forward=True" in str(summary)


def test_false_keeps_to_the_backward_level():
    summary, _ = compared(bert(), CLASSES, skip_forward=False)
    assert summary.level == "backward" and summary.reason is None


class Centred(nn.Module):
    def forward(self, states):
        return states - states.mean(1, keepdim=True)


def with_a_hook(model):
    layer = model.bert.encoder.layer[0].intermediate
    layer.register_forward_hook(lambda _, __, states: Centred()(states))


def with_a_module(model):
    model.bert.encoder.layer[0].intermediate.intermediate_act_fn = Centred()


def with_a_patch(model):
    layer = model.bert.encoder.layer[0].intermediate
    stock = type(layer).forward
    layer.forward = wraps(stock)(lambda self, x: Centred()(stock(self, x))).__get__(layer)


@pytest.mark.parametrize("change", [with_a_hook, with_a_module, with_a_patch])
def test_foreign_code_inside_keeps_the_forward_pass_whole_and_is_named(change):
    tsa.unpad(model := bert())
    change(model)
    summary, _ = compared(model, CLASSES, skip_forward=True)
    assert summary.level != "forward" and "layer.0.intermediate" in summary.reason


@pytest.mark.parametrize(
    ("name", "head"), [("bert", "QuestionAnswering"), ("mixtral", "CausalLM"), ("t5", "Seq2SeqLM")]
)
def test_a_model_that_is_not_listed_is_whole_even_on_request(name, head):
    spans = dict.fromkeys(("start_positions", "end_positions"), torch.ones(ROWS).long())
    batch = text(None) | spans if name == "bert" else text()
    summary, _ = compared(built(name, head), loss_of(**batch), skip_forward=True)
    assert summary.level != "forward" and "not a listed architecture" in summary.reason


def test_evaluation_and_generation_have_the_same_bits():
    plain, batch = built("llama", attention_dropout=0.0), text(None, is_left=True)
    tsa.unpad(model := copy.deepcopy(plain), skip_forward=True)
    assert torch.equal(*(each.generate(**batch, max_new_tokens=2) for each in (model, plain)))
    assert torch.equal(*(each.eval()(**batch).logits for each in (model, plain)))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_pass_that_fails_leaves_nothing_to_the_next(error):
    tsa.unpad(model := bert())
    with pytest.raises(error), mock.patch("torch.nn.functional.dropout", side_effect=error):
        model(**text("class", 1))
    assert compared(model, CLASSES)[1] < REAL + 0.03


def test_a_small_batch_is_told_the_size_at_which_it_pays():
    def summary(rows):
        mask = (torch.arange(8) < 4).long().expand(rows, 8)
        unpadding = tsa.unpad(model := bert())
        model(mask, mask).logits.sum().backward()
        return unpadding.summary

    tokens = int(summary(1).reason.split("about ")[1].split()[0].replace(",", ""))
    assert summary(tokens // 8 + 1).level == "forward" and summary(tokens // 16).level is None


def test_a_run_with_no_padding_has_no_line():
    batch = text("class") | {"attention_mask": torch.ones_like(text()["input_ids"])}
    assert str(compared(bert(), loss_of(**batch))[0]) == ""
