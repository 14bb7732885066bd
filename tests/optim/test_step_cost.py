"""Which share of a step a larger k would save, on devices that are only named."""

import pytest
import torch
from torch import nn

from tsa.optim.plan import MicroBatch
from tsa.optim.step_cost import StepCost
from tsa.ranks import Ranks
from tsa.schedules import Recipe, RecipeTSA, Setting, Step


def bert_base():
    layer = nn.TransformerEncoderLayer(768, 12, 3072, batch_first=True)
    return nn.Sequential(nn.Embedding(30522, 768), nn.TransformerEncoder(layer, 12))


@pytest.fixture
def savings(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)

    def priced(rows, positions, gpus=1, merged=1, fused=True, is_seen=True):
        with torch.device("meta"):
            model, batch = bert_base(), torch.zeros(rows, positions, dtype=torch.long)
        cost = StepCost(Ranks(0, gpus, torch.device("cuda")), [model])
        cost.begin(batch)
        if is_seen:
            model(batch)
        for parameter in model.parameters():
            parameter.grad = torch.empty_like(parameter)
        optimizer = torch.optim.AdamW(model.parameters())
        optimizer.param_groups[0]["fused"] = fused
        cost.end([optimizer], MicroBatch(Recipe(rows * gpus)))
        cost.most_merged = merged
        return cost.savings(is_reduced_once=True)

    return priced


def grows(savings):
    schedule = RecipeTSA(cooldown=0)
    schedule.start(Setting(learning_rate=1.0, recipe=Recipe(1, steps=1000)))
    schedule.update(Step(1, 1, 1.0, 1, recipe_total=900, savings=savings))
    return schedule.batch_size > 1


@pytest.mark.parametrize("fused", [True, False])
def test_bert_base_on_eight_gpus_stays_at_k_1(savings, fused):
    assert not grows(savings(32, 512, gpus=8, fused=fused))


def test_an_all_reduce_that_the_backward_pass_hides_saves_nothing(savings):
    assert savings(32, 128, gpus=8).per_update == savings(32, 128).per_update
    assert not grows(savings(32, 128, gpus=8))


def test_an_all_reduce_between_nodes_is_worth_saving_in_a_short_step(savings):
    assert grows(savings(4, 128, gpus=64))


def test_merging_saves_launches_only_where_the_gpu_is_not_full(savings):
    assert savings(64, 512, merged=8).per_update < 0.02
    assert savings(1, 32, merged=8).per_update > 0.5


def test_a_compiled_model_that_shows_no_layer_is_priced_about_as_it_is_uncompiled(savings):
    seen, unseen = (savings(32, 128, fused=False, is_seen=each) for each in (True, False))
    assert unseen.per_update == pytest.approx(seen.per_update, rel=0.5)
