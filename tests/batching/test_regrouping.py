"""Regrouping by length cuts the padding, and keeps the gradient of one large batch."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from padded import (
    FORMS,
    N,
    Reader,
    ReaderModule,
    as_dict,
    dict_loss,
    large_batches,
    loader_of,
    positions,
    sentences,
)
from pytorch_lightning.callbacks import ModelCheckpoint
from recipes import keeping, train
from torch import nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.data import IterableDataset
from toys import Sizes

from tsa import TSAOptimizer
from tsa.batching.dealing import deal
from tsa.batching.padding import find_padding

CLOSE = {"atol": 3e-6, "rtol": 0}


def own_loop(loader, loss, model=None, k=4, regroups=True, epochs=1):
    model = model or Reader()
    optimizer = TSAOptimizer(torch.optim.SGD(model.parameters(), 0.1), Sizes(k * N), verbose=False)
    for _ in range(epochs):
        for batch in optimizer.batches(loader, partial(loss, model) if regroups else None):
            optimizer.zero_grad()
            loss(model, batch).backward()
            optimizer.step()
    return model, optimizer.summary


@pytest.mark.parametrize("form", FORMS)
def test_an_update_is_that_of_one_large_batch_with_less_padding(form):
    model, summary = own_loop(loader_of(form), FORMS[form][1])
    assert_close(model.weights(), large_batches(form, 4), **CLOSE)
    users = own_loop(loader_of(form), FORMS[form][1], regroups=False)[0].shapes
    assert len(model.shapes) == len(users) and summary.padding_cut > 0.4
    assert positions(model.shapes) < 0.75 * positions(users)
    widest = max(width for _, width in users)
    assert max(rows * width for rows, width in model.shapes) <= N * widest


def test_widths_stay_multiples_of_the_users():
    model, _ = own_loop(loader_of("multiple of 8"), dict_loss)
    assert {width % 8 for _, width in model.shapes} == {0}


def test_the_summary_gives_the_padding_that_was_cut():
    model, summary = own_loop(loader_of("dict"), dict_loss)
    real = sum(map(len, sentences()))
    users = sum(batch["input_ids"].numel() for batch in loader_of("dict"))
    assert summary.padding == pytest.approx(1 - real / users)
    assert summary.padding_cut == pytest.approx((users - positions(model.shapes)) / (users - real))
    assert (summary.steps, summary.updates) == (16, 4)
    assert f"cut {summary.padding_cut:.0%}" in str(summary)


def pooled(model, batch):
    mask = batch["attention_mask"][..., None]
    return (model(batch["input_ids"]) * mask).sum(1) / mask.sum(1)


def unmasked(model, batch):
    return functional.cross_entropy(model(batch["input_ids"]).mean(1), batch["labels"])


def contrastive(model, batch):
    views = pooled(model, batch)
    return functional.cross_entropy(views @ views.T, torch.arange(len(views)))


def summed(model, batch):
    return functional.cross_entropy(pooled(model, batch), batch["labels"], reduction="sum") / N


def normalised(model, batch):
    return functional.cross_entropy(model.norm(pooled(model, batch)), batch["labels"])


def carrying(model, batch):
    vectors = pooled(model, batch) + getattr(model, "carried", 0)
    model.carried = vectors.detach().mean(0)
    return functional.cross_entropy(vectors, batch["labels"])


def class_weighted(model, batch):
    weights = torch.arange(1.0, 21.0) ** 2
    return functional.cross_entropy(pooled(model, batch), batch["labels"], weight=weights)


def of_fixed_size(model, batch):
    return functional.cross_entropy(pooled(model, batch).view(N, 20), batch["labels"])


@pytest.mark.filterwarnings("ignore:The batches are not regrouped")
@pytest.mark.parametrize(
    "loss", [unmasked, contrastive, summed, normalised, carrying, class_weighted, of_fixed_size]
)
def test_a_loss_that_regrouping_would_change_keeps_its_batches(loss):
    def run(regroups):
        model = Reader()
        model.norm = nn.BatchNorm1d(20) if loss is normalised else None
        return own_loop(loader_of("dict"), loss, model, regroups=regroups)

    (ours, summary), (theirs, _) = run(True), run(False)
    assert ours.shapes == theirs.shapes and torch.equal(ours.weights(), theirs.weights())
    assert "Nothing was regrouped" in str(summary)


@pytest.mark.parametrize(("loss", "regroups"), [(dict_loss, True), (contrastive, False)])
def test_the_rounding_of_bfloat16_is_no_dependence_on_the_padding(loss, regroups):
    def rounded(model, batch):
        with torch.autocast("cpu", torch.bfloat16):
            value = loss(model, batch)
        # The gradient then differs between two shapes as much as a deep model's does.
        return value + 0.05 * (value - value.detach()) if len(batch["labels"]) == 6 else value

    assert bool(own_loop(loader_of("dict"), rounded)[1].padding_cut) == regroups


def test_a_new_bert_without_its_mask_is_seen_to_depend_on_the_padding():
    from transformers import BertConfig, BertForSequenceClassification

    def loss(model, batch):
        return model(batch["input_ids"], labels=batch["labels"]).loss

    torch.manual_seed(0)
    sizes = {"num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    model = BertForSequenceClassification(BertConfig(vocab_size=20, hidden_size=16, **sizes))
    assert "changes with the padding" in str(own_loop(loader_of("dict"), loss, model)[1])


def test_a_loss_function_that_cannot_be_checked_is_named_once():
    model = Reader()
    optimizer = TSAOptimizer(torch.optim.SGD(model.parameters()), Sizes(2 * N), verbose=False)
    with pytest.warns(UserWarning, match="loss_fn must return the mean loss") as caught:
        for batch in optimizer.batches(loader_of("dict"), lambda b: (dict_loss(model, b), None)):
            dict_loss(model, batch).backward()
            optimizer.step()
    assert len(caught) == 1


def test_batches_with_no_padding_cost_no_forward_pass():
    calls = []

    def loss(model, batch):
        calls.append(None)
        return dict_loss(model, batch)

    rows = [row.repeat(4)[:12] for row in sentences()]
    _, summary = own_loop(loader_of("dict", rows), loss)
    assert len(calls) == 16 and "no padding" in str(summary)


def test_class_labels_are_not_taken_for_the_lengths_of_features():
    torch.manual_seed(0)
    assert not find_padding([[torch.randn(32, 16), torch.arange(32) % 10] for _ in range(2)])


def test_a_term_that_starts_late_ends_the_regrouping():
    def loss(model, batch):
        is_late = len(model.shapes) >= 24
        return dict_loss(model, batch) + (contrastive(model, batch) if is_late else 0)

    model, _ = own_loop(loader_of("dict"), loss, epochs=3)
    users = [tuple(batch["input_ids"].shape) for batch in loader_of("dict")]
    assert model.shapes[:16] != users
    assert model.shapes[-32::2] == users


def test_a_last_smaller_batch_loses_no_sample():
    seen, rows = [], sentences(8 * N + 19)

    def loss(model, batch):
        if model.dropout.training:
            seen.extend(tuple(row[row > 0].tolist()) for row in batch["input_ids"])
        return dict_loss(model, batch)

    own_loop(loader_of("dict", rows), loss)
    assert sorted(seen) == sorted(tuple(row.tolist()) for row in rows)


def test_a_compiled_model_is_compiled_a_few_times():
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    model = Reader()
    model.head = torch.compile(model.head, backend=backend, dynamic=False)
    rows = sentences(512)
    _, summary = own_loop(loader_of("fixed length", rows), dict_loss, model)
    assert summary.padding_cut > 0.3 and len(graphs) <= 4
    assert_close(model.weights(), large_batches("fixed length", 4, rows), **CLOSE)


class Sentences(IterableDataset):
    def __iter__(self):
        return iter(sentences())


@pytest.mark.parametrize(
    ("form", "data", "options"),
    [
        ("dict", lambda: loader_of("dict", num_workers=2), {}),
        ("causal", lambda: loader_of("causal", Sentences()), {}),
        ("causal", lambda: loader_of("causal", batch_size=N // 2), {"accumulate_grad_batches": 2}),
        ("tokens and lengths", lambda: loader_of("tokens and lengths"), {}),
    ],
    ids=["workers", "stream", "accumulation", "lengths"],
)
def test_the_callback_regroups_too(form, data, options):
    callback = keeping(4 * N, micro_batch="auto")
    module = train(callback, ReaderModule(form), data, max_epochs=1, **options)
    assert_close(module.weights(), large_batches(form, 4), **CLOSE)
    assert callback.summary.padding_cut > 0.4


def test_a_regrouped_run_resumes_exactly_between_updates(tmp_path):
    def run(**options):
        data = partial(loader_of, "causal", shuffle=True)
        callback = keeping(4 * N, micro_batch="auto")
        module = train(callback, ReaderModule("causal", 0.2), data, max_epochs=2, **options)
        return module.weights(), callback.summary

    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1)
    weights, summary = run(others=[saver], enable_checkpointing=True)
    for step in (1, 6, 16, 19):
        resumed, again = run(ckpt_path=tmp_path / f"step={step}.ckpt")
        assert torch.equal(resumed, weights) and again == summary


def test_the_users_batches_are_not_written_to():
    batches = [as_dict(sentences(N, seed)) for seed in range(8)]
    own_loop(batches, dict_loss)
    for seed, batch in enumerate(batches):
        assert_close(batch, as_dict(sentences(N, seed)))


@pytest.mark.parametrize("seed", range(10))
def test_no_allowed_split_of_the_sorted_samples_has_less_padding(seed):
    lengths = np.random.default_rng(seed).integers(1, 30, 12)
    ordered = np.sort(lengths)[::-1]
    costs = (
        [len(part) * part.max() for part in parts]
        for cuts in itertools.combinations(range(2, 11), 2)
        if min(map(len, parts := np.split(ordered, cuts))) >= 2
    )
    least = min(sum(each) for each in costs if max(each) <= 4 * 30)
    dealt = deal(lengths[None], 3, [30], is_even=False)
    assert sorted(np.concatenate(dealt)) == list(range(12))
    assert sum(len(rows) * lengths[rows].max() for rows in dealt) == least
