"""Unpadding under other libraries' trainers and wrappers, against the same run without it."""

import os

import pytest
import torch
import torch.distributed as dist
import torch.multiprocessing as mp
import transformers as hf
from architectures import assert_same, built, checkpointed, text, with_lora
from datasets import Dataset
from torch.nn.utils import parameters_to_vector

import tsa
from tsa.integrations.transformers import TSATrainerMixin

OPTIONS = {"use_cpu": True, "bf16": False, "save_strategy": "no", "report_to": []}
OPTIONS |= {"optim": "sgd", "learning_rate": 0.1, "per_device_train_batch_size": 12}
OPTIONS |= {"num_train_epochs": 1, "logging_steps": 1, "disable_tqdm": True}
ROWS = [row[row > 0].tolist() for seed in (0, 1) for row in text(seed=seed)["input_ids"]]
TEXTS = ["".join(chr(97 + each % 26) for each in row) for row in ROWS]


def summary_of_the_same_run(kind, arguments):
    """Train with and without unpadding, and compare the weights' moves and all that is logged."""

    class Ours(TSATrainerMixin, kind): ...

    found = []
    for each, options in ((kind, {}), (Ours, {"schedule": tsa.schedules.RecipeTSA(haste=0)})):
        torch.manual_seed(0)
        trainer = each(**arguments(), **options)
        before = parameters_to_vector(trainer.model.parameters()).detach()
        unpadding = options and tsa.unpad(trainer.model)
        trainer.train()
        moved = parameters_to_vector(trainer.model.parameters()).detach() - before
        found.append((moved, trainer.state.log_history[:-1]))
    assert_same([found[1][0]], [found[0][0]], 1e-3)
    for theirs, ours in zip(found[0][1], found[1][1], strict=True):
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs, rel=1e-3, abs=1e-4)
    assert "compute_loss" not in vars(trainer)
    return unpadding.summary


def stock(folder, model, **options):
    rows = [{"input_ids": row, "labels": row} for row in ROWS]
    return {
        "model": model,
        "args": hf.TrainingArguments(folder, **OPTIONS),
        "train_dataset": rows,
        "data_collator": hf.DataCollatorForSeq2Seq(hf.ByT5Tokenizer()),
        **options,
    }


@pytest.mark.parametrize(
    "build",
    [
        lambda: with_lora(built("gpt2"), task_type="CAUSAL_LM"),
        lambda: built("roberta", "MaskedLM"),
        lambda: built("bart", "Seq2SeqLM"),
    ],
)
def test_the_stock_loss_gets_the_forward_level(build, tmp_path):
    assert summary_of_the_same_run(hf.Trainer, lambda: stock(tmp_path, build())).level == "forward"


class ReadsLogits(hf.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
        return loss + outputs.logits.square().mean()


class AsksForOutputs(hf.Trainer):
    def training_step(self, model, inputs, num_items_in_batch=None):
        loss, outputs = self.compute_loss(model.train(), inputs, return_outputs=True)
        (loss := loss * outputs.logits.detach().std()).backward()
        return loss.detach()


class Wrapper(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = built("gpt2")

    def forward(self, input_ids, attention_mask, labels):
        output = self.inner(input_ids, attention_mask=attention_mask, labels=labels)
        return {"loss": output.loss * output.logits.detach().std()}


def scaled_by_all_logits(outputs, labels, num_items_in_batch):
    return outputs.logits.detach().std() * outputs.logits[labels >= 0].square().mean()


@pytest.mark.parametrize(
    ("kind", "build", "options"),
    [
        (ReadsLogits, lambda: built("gpt2"), {}),
        (AsksForOutputs, lambda: built("gpt2"), {}),
        (hf.Trainer, Wrapper, {}),
        (hf.Trainer, lambda: built("gpt2"), {"compute_loss_func": scaled_by_all_logits}),
    ],
)
def test_a_trainer_whose_outputs_the_user_reads_does_not(kind, build, options, tmp_path):
    summary = summary_of_the_same_run(kind, lambda: stock(tmp_path, build(), **options))
    assert summary.level != "forward" and "skip_forward=True" in summary.reason


@pytest.mark.parametrize("name", ["SFT", "DPO"])
def test_trls_sft_and_dpo_get_the_forward_level(name, tmp_path):
    import trl

    def arguments():
        pairs = [{"prompt": t[:2], "chosen": t[2:], "rejected": t[:1:-1]} for t in TEXTS]
        rows = pairs if name == "DPO" else [{"input_ids": row} for row in ROWS]
        return {
            "model": with_lora(built("llama", vocab_size=384), task_type="CAUSAL_LM"),
            "args": getattr(trl, f"{name}Config")(tmp_path, **OPTIONS),
            "train_dataset": Dataset.from_list(rows),
            "processing_class": hf.ByT5Tokenizer(),
        }

    assert summary_of_the_same_run(getattr(trl, f"{name}Trainer"), arguments).level == "forward"


def test_sentence_transformers_pooling_gets_the_forward_level(tmp_path):
    import sentence_transformers as st
    from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss

    def arguments():
        model = st.SentenceTransformer(str(tmp_path), device="cpu", local_files_only=True)
        texts = [" ".join(each) for each in TEXTS]
        return {
            "model": model,
            "args": st.SentenceTransformerTrainingArguments(tmp_path / "out", **OPTIONS),
            "train_dataset": Dataset.from_dict({"anchor": texts, "positive": texts[::-1]}),
            "loss": MultipleNegativesRankingLoss(model),
        }

    built("bert", None).save_pretrained(tmp_path)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *map(chr, range(97, 123))]
    hf.BertTokenizer({word: index for index, word in enumerate(words)}).save_pretrained(tmp_path)
    assert summary_of_the_same_run(st.SentenceTransformerTrainer, arguments).level == "forward"


def sharded(model):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (2,))
    for layer in model.model.layers:
        fully_shard(layer, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def compare_on_two_processes(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    for wrap in (torch.nn.parallel.DistributedDataParallel, sharded):
        found = []
        for level, is_early in ((None, 0), ("backward", 0), ("backward", 1), ("forward", 0)):
            model = checkpointed(built("llama"))
            if is_early:
                tsa.unpad(model)
            model = wrap(model)
            unpadding = level and tsa.unpad(model, skip_forward=level == "forward")
            torch.manual_seed(0)
            for step in range(2):
                batch = text(seed=2 * step + rank)
                if (step, rank) == (1, 1):
                    # One process has no padding, and takes another path than the other.
                    batch["attention_mask"].fill_(1)
                model(**batch).loss.backward()
            whole = (getattr(p.grad, "full_tensor", p.grad.clone)() for p in model.parameters())
            found.append(torch.cat([gradient.flatten() for gradient in whole]))
            assert not level or unpadding.summary.level == level, unpadding.summary
        assert_same(found[1:], found[:1] * 3)
    dist.barrier()
    os._exit(0)


def test_ddp_and_fsdp2_have_the_users_gradient_at_both_levels(tmp_path):
    mp.start_processes(compare_on_two_processes, (tmp_path,), 2, start_method="fork")
