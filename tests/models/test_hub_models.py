"""Hugging Face and timm models train by `_target_`, with no wrapper."""

import json

import pytest
import torch
import transformers
from torch.testing import assert_close

import tsa
from tsa.data.digits import Digits
from tsa.models.own_network import OwnNetwork

SMALL = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
QUICK = ("optimizer=adamw", "schedule=fixed/16", "stop.steps=3")


def evaluated(workspace, run):
    return json.loads(workspace.command("eval", run.path, "--json").out)


def test_a_pretrained_model_starts_from_its_weights_and_is_scored_on_its_logits(workspace):
    config = transformers.ViTConfig(
        image_size=8, patch_size=4, num_channels=1, num_labels=10, **SMALL
    )
    (saved := transformers.ViTForImageClassification(config).eval()).save_pretrained("vit")
    target = "model._target_=transformers.AutoModelForImageClassification.from_pretrained"
    run = workspace.train(
        target, "+model.pretrained_model_name_or_path=vit", *QUICK, "optimizer.lr=1e-9"
    )
    (digits := Digits()).setup()
    images, labels = digits.test_set.inputs, digits.test_set.labels
    assert_close(tsa.load_model(run.path)(images), saved(images).logits)
    assert evaluated(workspace, run)["loss"] == pytest.approx(
        saved(images, labels=labels).loss.item()
    )
    assert all(module.training for module in OwnNetwork(saved, (1, 8, 8), 10).modules())


def test_a_timm_model_trains_and_a_wrong_head_is_named(workspace):
    words = (
        "model._target_=timm.create_model",
        "+model.model_name=test_resnet",
        "+model.in_chans=1",
    )
    assert "num_classes" in workspace.refusal(*words, *QUICK)
    assert workspace.train(*words, "+model.num_classes=10", *QUICK).summary["steps"] == 3


def test_a_language_model_with_a_padded_vocabulary_has_the_loss_that_it_computes_itself():
    config = transformers.LlamaConfig(vocab_size=64, **SMALL)
    network, tokens = transformers.LlamaForCausalLM(config), torch.randint(50, (3, 8))
    model = OwnNetwork(network, (7,), 50, target_shape=(7,))
    loss = model.training_step((tokens[:, :-1], tokens[:, 1:]))
    assert_close(loss, network(tokens, labels=tokens).loss)


def test_batches_of_dicts_are_passed_as_keyword_arguments(workspace):
    workspace.write(
        "reviews.py",
        """
        import pytorch_lightning as pl, torch
        from torch.utils.data import DataLoader, StackDataset
        IDS = torch.randint(9, (40, 5), generator=torch.Generator().manual_seed(0))
        COLUMNS = {"input_ids": IDS, "attention_mask": (IDS > 0).long(), "labels": IDS[:, 0] % 2}
        class Reviews(pl.LightningDataModule):
            def train_dataloader(self):
                return DataLoader(StackDataset(**COLUMNS), 16)
            val_dataloader = train_dataloader
        """,
    )
    config = transformers.BertConfig(vocab_size=9, **SMALL)
    transformers.BertForSequenceClassification(config).save_pretrained("bert")
    target = "model._target_=transformers.AutoModelForSequenceClassification.from_pretrained"
    words = (target, "+model.pretrained_model_name_or_path=bert", "data._target_=reviews.Reviews")
    run = workspace.train(*words, *QUICK)
    columns = __import__("reviews").COLUMNS
    outputs = tsa.load_model(run.path).network(**columns)
    accuracy = (outputs.logits.argmax(1) == columns["labels"]).float().mean()
    expected = pytest.approx([outputs.loss.item(), accuracy.item()], rel=1e-5)
    assert [run.summary["val_loss"], run.summary["val_accuracy"]] == expected
    assert [evaluated(workspace, run)[name] for name in ("loss", "accuracy")] == expected
