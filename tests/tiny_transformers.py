"""Tiny Hugging Face models and padded data, built on the spot, and a Trainer around them."""

import random

import torch
import transformers as hf
from torch.nn.utils.rnn import pad_sequence

from tsa.integrations.transformers import TSATrainer

N, WORDS, PAD, END, MASK = 4, 32, 0, 1, 2
TASKS = ["sentences", "tokens", "causal", "masked", "seq2seq", "lora"]
_SIZES = {"vocab_size": WORDS, "pad_token_id": PAD, "eos_token_id": END, "bos_token_id": END}


def model_for(task, dropout=0.0, width=16, inner=16):
    torch.manual_seed(0)
    if task == "classes":
        # Else the Trainer takes its loss for a sum over the step's items, and does not divide it.
        model = hf.LlamaForSequenceClassification(model_for("causal", dropout, width, inner).config)
        model.accepts_loss_kwargs = False
        return model
    if task == "seq2seq":
        sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
        config = hf.T5Config(**_SIZES, **sizes, dropout_rate=dropout, decoder_start_token_id=PAD)
        return hf.T5ForConditionalGeneration(config)
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": 1}
    sizes |= {**_SIZES, "num_attention_heads": 2, "max_position_embeddings": 64}
    if task in ("causal", "lora"):
        model = hf.LlamaForCausalLM(hf.LlamaConfig(**sizes, attention_dropout=dropout))
        if task == "causal":
            return model
        import peft

        lora = peft.LoraConfig(r=2, task_type="CAUSAL_LM", init_lora_weights=False)
        return peft.get_peft_model(model, lora)
    config = hf.BertConfig(
        **sizes, num_labels=3, hidden_dropout_prob=dropout, attention_probs_dropout_prob=dropout
    )
    kinds = {
        "sentences": hf.BertForSequenceClassification,
        "tokens": hf.BertForTokenClassification,
        "masked": hf.BertForMaskedLM,
    }
    return kinds[task](config)


def rows_for(task, count=64):
    draw, rows = random.Random(1), []
    for _ in range(count):
        ids = [draw.randrange(3, WORDS) for _ in range(draw.choice([3, 4, 6, 9, 14, 23]))] + [END]
        labels = {
            "sentences": ids[0] % 3,
            "classes": ids[0] % 2,
            "tokens": [word % 3 for word in ids],
            "masked": [word if place % 3 == 0 else -100 for place, word in enumerate(ids)],
            "seq2seq": ids[draw.randrange(len(ids) - 1) :],
        }.get(task, ids)
        if task == "masked":
            ids = [word if place % 3 else MASK for place, word in enumerate(ids)]
        rows.append({"input_ids": ids, "attention_mask": [1] * len(ids), "labels": labels})
    return rows


def pad(rows, side="right"):
    return {
        name: pad_sequence(
            [torch.tensor(row[name]) for row in rows], True, -100 * (name == "labels"), side
        )
        if isinstance(first, list)
        else torch.tensor([row[name] for row in rows])
        for name, first in rows[0].items()
    }


def tokenizer():
    from tokenizers import Tokenizer, models

    words = Tokenizer(models.WordLevel({f"w{i}": i for i in range(WORDS)}, unk_token="w3"))
    return hf.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token=f"w{PAD}", eos_token=f"w{END}", mask_token=f"w{MASK}"
    )


def arguments(folder, kind=hf.TrainingArguments, **changes):
    settings = {
        "per_device_train_batch_size": N,
        "num_train_epochs": 1,
        "learning_rate": 1e-2,
        "save_strategy": "no",
        "logging_steps": 4,
        "disable_tqdm": True,
        "use_cpu": True,
    }
    return kind(str(folder), **settings | changes)


def sgd(times=1):
    """Plain SGD at so many times the batch and the rate, with a log for each 4 N samples."""
    return {
        "optim": "sgd",
        "lr_scheduler_type": "constant",
        "max_grad_norm": 0,
        "learning_rate": 0.02 * times,
        "per_device_train_batch_size": N * times,
        "logging_steps": 4 // times,
    }


def trainer_for(folder, task="causal", kind=TSATrainer, dropout=0.0, settings=None, **options):
    """`shapes` gets those of the batches that are trained on."""
    options = {"train_dataset": rows_for(task), "data_collator": pad, **options}
    if "args" not in options:
        options["args"] = arguments(folder, **settings or {})
    trainer = kind(model=options.pop("model", None) or model_for(task, dropout), **options)
    trainer.shapes, count = [], trainer.floating_point_ops

    def note(inputs):
        trainer.shapes.append(tuple(inputs["input_ids"].shape))
        return count(inputs)

    trainer.floating_point_ops = note
    return trainer


def trained(*args, resume=None, **options):
    trainer = trainer_for(*args, **options)
    trainer.train(resume_from_checkpoint=resume and str(resume))
    return trainer


def weights(trainer):
    return torch.cat([p.detach().reshape(-1) for p in trainer.model.parameters()])


def logged(trainer, name="loss"):
    return [entry[name] for entry in trainer.state.log_history if name in entry]
