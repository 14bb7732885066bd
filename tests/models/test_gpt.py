import math

import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tsa.errors import InputError
from tsa.models.gpt import GPT
from tsa.models.own_network import OwnNetwork

TOKENS = torch.randint(50, (3, 7), generator=torch.Generator().manual_seed(0))


def test_a_block_is_torchs_own_layer_under_a_causal_mask():
    torch.manual_seed(0)
    (block,) = GPT((7,), 50, width=12, layers=1, heads=3).blocks
    theirs = nn.TransformerEncoderLayer(
        12, 3, 48, 0.0, "gelu", batch_first=True, norm_first=True, bias=False
    )
    for name, layer in (
        ("attention_out", theirs.self_attn.out_proj),
        ("mlp_in", theirs.linear1),
        ("mlp_out", theirs.linear2),
    ):
        getattr(block, name).weight = layer.weight
    block.attention_in.weight = theirs.self_attn.in_proj_weight
    stream = torch.randn(3, 7, 12)
    assert_close(block(stream), theirs(stream, nn.Transformer.generate_square_subsequent_mask(7)))


def test_the_first_loss_is_that_of_guessing():
    torch.manual_seed(0)
    loss = GPT((6,), 50).training_step((TOKENS[:, :-1], TOKENS[:, 1:]))
    assert loss.item() == pytest.approx(math.log(50), abs=0.15)


def test_a_users_network_is_scored_token_by_token():
    table = nn.Embedding.from_pretrained(torch.eye(50), freeze=False)
    model = OwnNetwork(table, (7,), 50, target_shape=(7,))
    targets = torch.cat([TOKENS[:, :1], (TOKENS[:, 1:] + 1) % 50], dim=1)
    metrics = {name: value.item() for name, value in model.metrics((TOKENS, targets)).items()}
    assert metrics == pytest.approx({"loss": math.log(49 + math.e) - 1 / 7, "accuracy": 1 / 7})


def test_heads_must_divide_the_width():
    with pytest.raises(InputError, match=r"width=64.*heads=5"):
        GPT((7,), 50, heads=5)


def test_validation_on_padded_batches_is_the_mean_over_the_real_tokens():
    torch.manual_seed(0)
    model, rows = GPT((6,), 50, width=8, heads=2), [TOKENS[0], TOKENS[1, :3], TOKENS[2, [0, 0]]]
    logits = torch.cat([model(row[None, :-1])[0] for row in rows])
    targets = torch.cat([row[1:] for row in rows])
    batches = [
        (
            pad_sequence([row[:-1] for row in some], True),
            pad_sequence([row[1:] for row in some], True, -100),
        )
        for some in (rows[:2], rows[2:])
    ]
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (scores,) = trainer.validate(model, DataLoader(batches, batch_size=None), verbose=False)
    loss, right = nn.functional.cross_entropy(logits, targets), logits.argmax(1) == targets
    assert right.any()
    assert scores == pytest.approx({"val_loss": loss.item(), "val_accuracy": int(right.sum()) / 9})
