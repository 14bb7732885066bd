"""TSATrainer, against the plain Trainer."""

import importlib
import math
import socket
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial

import pytest
import torch
import transformers as hf
from commands import REPO
from recipes import sums_of
from safetensors.torch import load_file
from tiny_transformers import (
    TASKS,
    N,
    arguments,
    logged,
    model_for,
    pad,
    rows_for,
    sgd,
    tokenizer,
    trained,
    trainer_for,
    weights,
)
from torch.nn.functional import cross_entropy
from torch.utils._pytree import tree_leaves
from torch.utils.data import IterableDataset

import tsa
from tsa.integrations.transformers import TSATrainer, TSATrainerMixin
from tsa.schedules import AdaDamp, Constant, RecipeTSA
from tsa.unpadding import Unpadding, unpad

NO_PADDING = {"padding": 0, "padding_cut": 0, "skipped": 0, "notes": ()}
FOUR = Constant(4 * N)
PROMPTED = [row | {"labels": [-100, *row["labels"][1:]]} for row in rows_for("causal")]
# Whole steps have no label, as where prompts fill the greatest length.
UNLABELLED = [
    row | {"labels": [-100] * len(row["labels"])} if index % 3 else row
    for index, row in enumerate(rows_for("causal"))
]
assert_close = partial(torch.testing.assert_close, atol=2e-6, rtol=1e-5)


pytestmark = pytest.mark.usefixtures("tidy")


def saving(steps, **more):
    return {"save_strategy": "steps", "save_steps": steps, **more}


def assert_same_run(ours, large):
    assert_close(weights(ours), weights(large))


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


class At(hf.TrainerCallback):
    """Sets flags of the Trainer's control after a step."""

    def __init__(self, step, *flags):
        self.step, self.flags = step, flags

    def on_step_end(self, args, state, control, **_):
        for flag in self.flags if state.global_step == self.step else ():
            setattr(control, flag, True)


@pytest.mark.parametrize("task", TASKS)
def test_at_k_1_the_weights_and_the_logs_are_the_plain_trainers(tmp_path, task):
    settings = {"gradient_accumulation_steps": 3, "warmup_steps": 2, "weight_decay": 0.1}
    plain = trained(tmp_path, task, hf.Trainer, 0.1, settings)
    ours = trained(tmp_path, task, TSATrainer, 0.1, settings, schedule=Constant())
    assert torch.equal(weights(ours), weights(plain))
    for name in ("loss", "grad_norm", "learning_rate", "train_loss"):
        assert logged(ours, name) == logged(plain, name)
    assert ours.updates == plain.state.global_step == 6


@pytest.mark.parametrize("schedule", [RecipeTSA(haste=0), RecipeTSA(max_batch=N)])
def test_at_k_1_a_collator_draws_the_random_numbers_that_it_did(tmp_path, schedule):
    options = {"data_collator": hf.DataCollatorForLanguageModeling(tokenizer()), "dropout": 0.1}
    options["train_dataset"] = [{"input_ids": row["input_ids"]} for row in rows_for("causal")]
    plain = trained(tmp_path, "masked", hf.Trainer, **options)
    ours = trained(tmp_path, "masked", schedule=schedule, **options)
    assert torch.equal(weights(ours), weights(plain))


@pytest.mark.parametrize("task", TASKS)
def test_sgd_at_k_4_is_four_times_the_batch_at_four_times_the_rate(tmp_path, task):
    large = trained(tmp_path, task, hf.Trainer, settings=sgd(4))
    ours = trained(tmp_path, task, settings=sgd(), schedule=FOUR)
    assert_same_run(ours, large)
    assert ours.shapes == trained(tmp_path, task, hf.Trainer, settings=sgd()).shapes
    assert (ours.state.global_step, ours.updates) == (16, 4)


def summed(outputs, labels, num_items_in_batch):
    logits, targets = outputs.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten()
    return cross_entropy(logits, targets, reduction="sum") / num_items_in_batch


@pytest.mark.parametrize(
    ("task", "settings", "options"),
    [
        ("causal", {}, {"data_collator": partial(pad, side="left"), "train_dataset": PROMPTED}),
        ("causal", {}, {"train_dataset": UNLABELLED}),
        ("causal", {}, {"compute_loss_func": summed}),
        ("causal", {"label_smoothing_factor": 0.1}, {}),
        ("causal", {"activation_checkpointing": True}, {}),
        ("causal", {}, {"train_dataset": rows_for("causal", 62)}),
        ("sentences", {}, {"train_dataset": rows_for("sentences", 62)}),
    ],
    ids=["left", "unlabelled", "function", "smoothing", "checkpointing", "ragged", "ragged rows"],
)
def test_that_holds_for_other_recipes(tmp_path, task, settings, options):
    large = trained(tmp_path, task, hf.Trainer, settings=sgd(4) | settings, **options)
    ours = trained(tmp_path, task, settings=sgd() | settings, schedule=FOUR, **options)
    assert_same_run(ours, large)


@pytest.mark.parametrize("task", ["sentences", "causal"])
@pytest.mark.parametrize("count", [64, 62])
def test_it_holds_with_the_trainers_own_accumulation_and_a_short_last_step(tmp_path, task, count):
    rows = rows_for(task, count)
    halves = {"per_device_train_batch_size": N // 2, "gradient_accumulation_steps": 2}
    large = trained(tmp_path, task, hf.Trainer, settings=sgd(4), train_dataset=rows)
    ours = trainer_for(tmp_path, task, settings=sgd() | halves, schedule=FOUR, train_dataset=rows)
    ours.model_accepts_loss_kwargs = task == "causal"
    ours.train()
    assert_same_run(ours, large)


def test_a_model_that_ignores_the_count_of_items_keeps_the_scale_that_it_had(tmp_path):
    halves = {"per_device_train_batch_size": N // 2, "gradient_accumulation_steps": 2}
    ours = trainer_for(tmp_path, "sentences", settings=sgd() | halves, schedule=FOUR)
    # The Trainer then adds up the two batches' mean losses.
    ours.model_accepts_loss_kwargs = True
    ours.train()
    twice = sgd(4) | {"learning_rate": 2 * sgd(4)["learning_rate"]}
    large = trained(tmp_path, "sentences", hf.Trainer, settings=twice)
    assert_close(weights(ours), weights(large))


def test_batches_are_read_when_the_plain_trainer_reads_them(tmp_path):
    def steps_at_reads(kind, **options):
        def collate(rows):
            steps.append(trainer.state.global_step)
            return pad(rows)

        steps, trainer = [], trainer_for(tmp_path, "causal", kind, data_collator=collate, **options)
        trainer.train()
        return steps

    assert steps_at_reads(TSATrainer, schedule=FOUR) == steps_at_reads(hf.Trainer)


def test_it_holds_for_a_stream_that_ends_within_an_update(tmp_path):
    rows = Stream(rows_for("causal", 40))
    ours = trained(tmp_path, settings=sgd() | {"max_steps": 14}, schedule=FOUR, train_dataset=rows)
    model = model_for("causal")
    for start, stop in ((0, 16), (16, 32), (32, 40), (0, 16)):
        model.zero_grad()
        model(**pad(rows.rows[start:stop])).loss.backward()
        torch.optim.SGD(model.parameters(), 0.02 * (stop - start) / N).step()
    assert_close(weights(ours), torch.cat([p.detach().reshape(-1) for p in model.parameters()]))


class Counting(TSATrainer):
    """Its loss ignores `num_items_in_batch`, though the model says that it takes it."""

    calls = 0

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        self.calls += 1
        self.log({"call": self.calls})
        return model(**inputs).loss


def test_a_subclass_has_its_loss_called_once_a_step(tmp_path):
    ours = trained(tmp_path, "causal", Counting, settings=sgd(), schedule=FOUR)
    assert_same_run(ours, trained(tmp_path, "causal", hf.Trainer, settings=sgd(4)))
    assert logged(ours, "call") == list(range(1, 17))


def wide(folder, kind=TSATrainer, dropout=0.0, settings=None, **options):
    """A run that is large enough to be unpadded."""
    settings = {"per_device_train_batch_size": 48, "learning_rate": 1e-3, **(settings or {})}
    options |= {"model": model_for("sentences", dropout, width=128, inner=512)}
    options |= {"train_dataset": rows_for("sentences", 12 * 48), "settings": settings}
    return trainer_for(folder, "sentences", kind, **options)


def test_an_unpadded_run_resumes_bit_for_bit_and_no_checkpoint_holds_a_sample(tmp_path):
    options = {"dropout": 0.1, "schedule": Constant(4 * 48)}
    (whole := wide(tmp_path, settings=saving(1), **options)).train()
    assert whole.summary.skipped > 0.2 and Unpadding.of(whole.model) is None
    for step in (1, 6):
        folder = tmp_path / f"checkpoint-{step}"
        (resumed := wide(tmp_path / "other", **options)).train(str(folder))
        assert torch.equal(weights(resumed), weights(whole)), step
        assert resumed.updates == whole.updates and resumed.summary.skipped > 0.2
        saved = tree_leaves([torch.load(path) for path in folder.glob("tsa_*")])
        assert not any(getattr(x, "shape", ())[:1] == (48,) for x in saved)


def test_without_micro_batch_nothing_is_unpadded_but_what_the_user_has(tmp_path):
    (ours := wide(tmp_path, micro_batch=None)).train()
    assert not ours.summary.skipped
    handle = unpad(ours.model)
    ours.train()
    assert ours.summary.skipped > 0.2 and Unpadding.of(ours.model) is handle


def test_the_mixin_serves_the_seq2seq_trainer_which_generates(tmp_path):
    class Ours(TSATrainerMixin, hf.Seq2SeqTrainer): ...

    def run(kind, times, **options):
        settings = {**sgd(times), "predict_with_generate": True, "generation_max_length": 4}
        args = arguments(tmp_path, hf.Seq2SeqTrainingArguments, **settings)
        trainer = trained(tmp_path, "seq2seq", kind, args=args, **options)
        return trainer, trainer.predict(rows_for("seq2seq", 4)).predictions.tolist()

    (ours, said), (large, expected) = run(Ours, 1, schedule=FOUR), run(hf.Seq2SeqTrainer, 4)
    assert_same_run(ours, large)
    assert said == expected


def test_the_mixin_serves_the_sft_trainer_whose_own_counts_stay(tmp_path):
    import datasets
    import trl

    from tsa.integrations.trl import TSASFTTrainer as Ours

    def run(kind, times, **options):
        rows = [{"input_ids": row["input_ids"]} for row in rows_for("causal")]
        options |= {"train_dataset": datasets.Dataset.from_list(rows), "data_collator": None}
        args = arguments(tmp_path, trl.SFTConfig, bf16=False, **sgd(times))
        return trained(tmp_path, "causal", kind, args=args, processing_class=tokenizer(), **options)

    ours, large = run(Ours, 1, schedule=FOUR), run(trl.SFTTrainer, 4)
    assert_same_run(ours, large)
    assert logged(ours, "num_tokens") == logged(large, "num_tokens")
    assert torch.equal(weights(run(Ours, 1, schedule=Constant())), weights(run(trl.SFTTrainer, 1)))


def test_it_makes_the_updates_of_tsa_optimizer(tmp_path):
    settings = {"train_sampling_strategy": "sequential", "lr_scheduler_type": "constant"}
    model = model_for("sentences")
    own = {"optimizers": (torch.optim.AdamW(model.parameters(), 1e-2), None), "model": model}
    ours = trained(tmp_path, "sentences", settings=settings, schedule=FOUR, micro_batch=None, **own)
    assert "step" not in vars(own["optimizers"][0])
    model = model_for("sentences")
    optimizer = tsa.TSAOptimizer(torch.optim.AdamW(model.parameters(), 1e-2), FOUR, verbose=False)
    loader = torch.utils.data.DataLoader(rows_for("sentences"), N, collate_fn=pad)
    for batch in optimizer.batches(loader):
        optimizer.zero_grad()
        model(**batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    assert_close(weights(ours), torch.cat([p.detach().reshape(-1) for p in model.parameters()]))


class Diary(hf.TrainerCallback):
    def __init__(self):
        self.events, self.logs = [], []

    def __getattribute__(self, name):
        if not name.startswith("on_"):
            return super().__getattribute__(name)

        def note(args, state, control, optimizer=None, logs=None, **_):
            rate = optimizer and optimizer.param_groups[0]["lr"]
            self.events.append((name, state.global_step, state.epoch, rate))
            self.logs += [dict(logs)] if logs and "loss" in logs else []

        return note


def test_callbacks_see_every_step_at_its_own_rate_and_the_logs_have_the_batch(tmp_path, capsys):
    settings = saving(7, max_steps=13, warmup_steps=3, gradient_accumulation_steps=2)
    settings |= {"eval_strategy": "steps", "eval_steps": 5}
    options = {"settings": settings, "eval_dataset": rows_for("causal", 4)}
    trained(tmp_path, "causal", hf.Trainer, callbacks=[plain := Diary()], **options)
    ours = trained(tmp_path, callbacks=[diary := Diary()], schedule=Constant(6 * N), **options)
    assert diary.events == plain.events
    # Updates end at steps 3, 6, 8 (the epoch's end), 11 and 13.
    found = [(logs["batch_size"], logs["updates"]) for logs in diary.logs]
    assert found == [(6 * N, 1), (4 * N, 3), (6 * N, 4)]
    assert ours.updates == 5
    assert "tsa: 13 steps in 5 updates." in capsys.readouterr().err


def test_the_logged_losses_are_the_plain_trainers_at_any_k(tmp_path):
    settings = {"logging_steps": 3, "learning_rate": 0}
    ours = trained(tmp_path, settings=settings, schedule=FOUR)
    assert logged(ours) == logged(trained(tmp_path, "causal", hf.Trainer, settings=settings))


def test_the_default_schedule_grows_the_batch(tmp_path):
    # The Trainer's own AdamW is fused, and leaves little to save. So does a larger batch.
    settings = {"optim": "adamw_torch", "per_device_train_batch_size": 2, "learning_rate": 1e-3}
    model = model_for("causal", width=128, inner=512)
    ours = trained(tmp_path, train_dataset=rows_for("causal", 800), model=model, settings=settings)
    assert ours.updates < 0.8 * ours.state.global_step
    assert sum(rows for rows, _ in ours.shapes) == 800


@pytest.mark.parametrize(
    ("settings", "callbacks", "updates"),
    [
        ({}, [], 4),
        ({}, [At(5, "should_evaluate")], 4),
        (saving(3, load_best_model_at_end=True), [], 6),
        ({"lr_scheduler_type": "reduce_lr_on_plateau"}, [], 6),
        ({"metric_for_best_model": "loss"}, [At(4, "should_evaluate")], 7),
    ],
    ids=["unjudged", "asked for", "best model", "plateau", "judged and asked for"],
)
def test_an_evaluation_ends_an_update_only_if_it_is_judged(tmp_path, settings, callbacks, updates):
    settings = {"eval_strategy": "steps", "eval_steps": 3, **settings}
    options = {"eval_dataset": rows_for("causal", 4), "callbacks": callbacks, "schedule": FOUR}
    assert trained(tmp_path, settings=settings, **options).updates == updates


def test_early_stopping_does_not_take_waiting_for_a_plateau(tmp_path):
    settings = saving(2, eval_strategy="steps", eval_steps=2, load_best_model_at_end=True) | sgd()
    options = {"eval_dataset": rows_for("causal"), "callbacks": [hf.EarlyStoppingCallback(1)]}
    ours = trained(tmp_path, settings=settings, schedule=FOUR, **options)
    assert ours.state.global_step == 16
    assert ours.evaluate()["eval_loss"] == min(logged(ours, "eval_loss"))


def test_a_stop_between_updates_drops_no_gradient(tmp_path):
    options = {"schedule": FOUR, "micro_batch": None}
    stopped = trained(
        tmp_path, "sentences", settings=sgd(), callbacks=[At(6, "should_training_stop")], **options
    )
    short = trained(tmp_path, "sentences", settings=sgd() | {"max_steps": 6}, **options)
    assert_close(weights(stopped), weights(short))


def test_flush_makes_an_update_of_what_is_summed(tmp_path):
    class Flush(hf.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step % 2 == 0:
                ours.flush()

    ours = trainer_for(tmp_path, settings=sgd(), schedule=FOUR, callbacks=[Flush()])
    ours.train()
    ours.flush()
    assert ours.updates == 8
    assert_same_run(ours, trained(tmp_path, "causal", hf.Trainer, settings=sgd(2)))


def test_a_loader_with_the_prompts_of_several_steps_is_not_taken_for_a_larger_step(tmp_path):
    class Generating(TSATrainer):
        """As TRL's GRPOTrainer reads its prompts."""

        __module__ = "trl.trainer.grpo_trainer"

        def _prepare_inputs(self, inputs):
            return super()._prepare_inputs(inputs)

        def get_train_dataloader(self):
            return torch.utils.data.DataLoader(self.train_dataset, 2 * N, collate_fn=pad)

    ours = trainer_for(tmp_path, "causal", Generating, schedule=FOUR)
    ours.train()
    assert (ours.state.global_step, ours.updates) == (8, 2)
    settings = {"gradient_accumulation_steps": 2}
    ours = trained(
        tmp_path, "causal", Generating, settings=settings, schedule=RecipeTSA(min_batch=1)
    )
    assert ours.updates == 4 and "generates its samples" in str(ours.summary)


def test_bf16_stays_near_the_large_batch(tmp_path):
    large = trained(tmp_path, "causal", hf.Trainer, settings=sgd(4) | {"bf16": True})
    ours = trained(tmp_path, settings=sgd() | {"bf16": True}, schedule=FOUR)
    torch.testing.assert_close(weights(ours), weights(large), atol=5e-4, rtol=0)


@pytest.mark.parametrize("optim", ["adamw_torch", "adamw_torch_fused"])
def test_a_loss_scaler_changes_nothing_but_to_skip_a_step_that_overflows(tmp_path, optim):
    def run(scale, overflows_at=None):
        ours = trainer_for(tmp_path, settings={"optim": optim, "adam_epsilon": 1e-3}, schedule=FOUR)
        # Accelerate makes a scaler for fp16 only on a GPU.
        ours.accelerator.scaler = scale and torch.amp.GradScaler("cpu", scale)
        ours.accelerator.unscale_gradients = lambda: (
            scale and ours.accelerator.scaler.unscale_(ours.optimizer.optimizer)
        )
        ours.model.lm_head.weight.register_hook(
            lambda gradient: gradient * math.inf if len(ours.shapes) == overflows_at else None
        )
        ours.train()
        return ours

    assert_close(weights(run(1024.0)), weights(run(None)))
    overflowed = run(1024.0, overflows_at=5)
    assert weights(overflowed).isfinite().all()
    assert (overflowed.summary.steps, overflowed.updates) == (15, 4)


@pytest.mark.parametrize(
    ("task", "settings"),
    [("causal", {}), ("lora", {}), ("tokens", {"gradient_accumulation_steps": 3})],
)
@pytest.mark.parametrize("schedule", [None, Constant(12 * N)], ids=["default", "constant"])
def test_a_run_resumes_bit_for_bit_from_any_checkpoint(tmp_path, task, settings, schedule):
    options = {"dropout": 0.1, "schedule": schedule}
    settings = {**settings, "num_train_epochs": 2}
    whole = trained(tmp_path, task, settings=saving(1, **settings), **options)
    for step in (1, 6, 7, whole.state.global_step // 2):
        resume = tmp_path / f"checkpoint-{step}"
        resumed = trained(tmp_path / "other", task, settings=settings, resume=resume, **options)
        assert torch.equal(weights(resumed), weights(whole)), step
        # Unpadding keeps no state, and counts from the start of each call.
        assert replace(resumed.summary, **NO_PADDING) == replace(whole.summary, **NO_PADDING)


@pytest.mark.parametrize(("streams", "each"), [(False, 1), (True, 1), (False, 2)])
def test_it_resumes_bit_for_bit_with_a_collator_that_draws_random_numbers(tmp_path, streams, each):
    rows = [{"input_ids": row["input_ids"]} for row in rows_for("causal")]
    options = {"train_dataset": Stream(rows) if streams else rows, "schedule": FOUR, "dropout": 0.1}
    options["data_collator"] = hf.DataCollatorForLanguageModeling(tokenizer(), mlm_probability=0.5)
    settings = {"max_steps": 16 // each, "gradient_accumulation_steps": each}
    whole = trained(tmp_path, "masked", settings=saving(1, **settings), **options)
    for step in (1, 4, 5, 14 // each):
        resume = tmp_path / f"checkpoint-{step}"
        resumed = trained(tmp_path / "other", "masked", settings=settings, resume=resume, **options)
        assert torch.equal(weights(resumed), weights(whole)), step


def test_a_checkpoint_from_within_a_step_makes_that_step_again(tmp_path):
    class Interrupt(hf.TrainerCallback):
        """As the Trainer's `enable_jit_checkpoint` does at a SIGTERM."""

        def on_pre_optimizer_step(self, args, state, control, **_):
            if state.global_step == 5:
                whole._save_checkpoint(whole.model, None)

    whole = trainer_for(tmp_path, schedule=FOUR, callbacks=[Interrupt()])
    whole.train()
    resumed = trained(tmp_path, schedule=FOUR, resume=tmp_path / "checkpoint-5")
    assert torch.equal(weights(resumed), weights(whole))
    assert resumed.summary.largest_batch_size == 4 * N


def test_a_checkpoint_of_0_2_0_with_waiting_batches_keeps_its_weights_and_its_sum(tmp_path):
    class First(hf.TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 6:
                ours._save_checkpoint(ours.model, None)

    released = REPO / "tests/integrations/format_3/checkpoint-6"
    ours = trainer_for(tmp_path, schedule=FOUR, callbacks=[First()])
    ours.train(str(released))
    folders = released, tmp_path / "checkpoint-6"
    old, new = (torch.load(each / "tsa_state_0.pt")["processes"][0] for each in folders)
    assert [item["role"] for item in old["feed"]["waiting"]] == ["dealt"] * 2
    assert_close(sums_of(new), sums_of(old), atol=0, rtol=0)
    assert new["sums"][0]["weight"] == old["weighing"][0] * old["accumulations"][0]["weight"]
    assert_close(*(torch.load(each / "optimizer.pt")["state"] for each in folders), atol=0, rtol=0)
    assert_close(*(load_file(each / "model.safetensors") for each in folders), atol=0, rtol=0)
    assert (len(ours.shapes), ours.updates) == (10, 4)


def test_checkpoints_open_both_ways(tmp_path):
    ours = trained(tmp_path / "ours", settings=saving(6), schedule=FOUR)
    opened = hf.AutoModelForCausalLM.from_pretrained(tmp_path / "ours/checkpoint-16")
    assert torch.equal(opened.lm_head.weight, ours.model.lm_head.weight)
    plain = trained(tmp_path, "causal", hf.Trainer, resume=tmp_path / "ours/checkpoint-6")
    assert len(plain.shapes) == 10

    plain = trained(tmp_path / "plain", "causal", hf.Trainer, 0.1, saving(6))
    options = {"resume": tmp_path / "plain/checkpoint-6", "dropout": 0.1}
    assert torch.equal(weights(trained(tmp_path, schedule=Constant(), **options)), weights(plain))
    assert trained(tmp_path, schedule=FOUR, **options).updates == 3


def test_a_resume_with_other_batches_makes_the_open_update_and_says_so(tmp_path):
    trained(tmp_path, settings=saving(6), schedule=FOUR)
    options = {"settings": {"ignore_data_skip": True}, "resume": tmp_path / "checkpoint-6"}
    with pytest.warns(UserWarning, match="open update is made now"):
        assert trained(tmp_path, schedule=FOUR, **options).updates == 1 + 1 + 3
    with pytest.raises(tsa.InputError, match="schedule Constant, not RecipeTSA"):
        trained(tmp_path, **options)


def test_a_second_train_with_model_init_repeats_the_first(tmp_path):
    ours = TSATrainer(
        model_init=lambda: model_for("causal"),
        args=arguments(tmp_path),
        train_dataset=rows_for("causal"),
        data_collator=pad,
    )
    ours.train()
    first = weights(ours), ours.summary
    ours.train()
    assert torch.equal(weights(ours), first[0])
    assert ours.summary == first[1]


def test_under_deepspeed_the_batch_stays_and_unpadding_works(tmp_path, monkeypatch):
    (plain := wide(tmp_path, hf.Trainer, settings={"optim": "sgd"})).train()
    ours = wide(tmp_path, settings={"optim": "sgd"}, schedule=Constant(4 * 48))
    train = hf.Trainer.train

    def train_without_deepspeed(self):
        self.is_deepspeed_enabled = False
        return train(self)

    monkeypatch.setattr(hf.Trainer, "train", train_without_deepspeed)
    ours.is_deepspeed_enabled = True
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ours.train()
    assert len([each for each in said if "not support DeepSpeed" in str(each.message)]) == 1
    assert ours.summary.skipped > 0.2 and ours.updates == 12
    assert_close(weights(ours), weights(plain))


def test_an_optimizer_with_no_scaling_rule_keeps_its_run_until_it_is_given_one(tmp_path):
    options = {"settings": {"optim": "adagrad"}, "dropout": 0.1}
    with pytest.warns(UserWarning, match="no scaling rule is known for Adagrad"):
        ours = trained(tmp_path, schedule=FOUR, **options)
    assert torch.equal(weights(ours), weights(trained(tmp_path, "causal", hf.Trainer, **options)))
    assert trained(tmp_path, schedule=FOUR, carry_over=lambda *_: {}, **options).updates == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"micro_batch": 8}, "per_device_train_batch_size"),
        ({"schedule": "auto"}, "instance of tsa.schedules.Schedule"),
        ({"schedule": AdaDamp()}, "TSATrainer cannot"),
        ({"carry_over": "sqrt"}, "function of a parameter group"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(tsa.InputError, match=message):
        TSATrainer(**options)


def test_the_mixin_refuses_to_come_after_the_trainer():
    with pytest.raises(tsa.InputError, match="must come before the trainer"):
        type("Late", (hf.Trainer, TSATrainerMixin), {})


def test_importing_without_transformers_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    monkeypatch.delitem(sys.modules, "tsa.integrations.transformers")
    with pytest.raises(ImportError, match=r"needs transformers\. .*tsa\[transformers\]"):
        importlib.import_module("tsa.integrations.transformers")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("ranks")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command += [REPO / "tests/trainer_processes.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-4000:]
    return [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)]


@pytest.mark.xdist_group("torchrun")
@pytest.mark.skipif(torch.__version__ < "2.6", reason="FSDP2 needs CUDA in torch 2.5")
def test_fsdp2_takes_the_plain_trainers_steps_and_resumes(ranks):
    for found in (each["sharded"] for each in ranks):
        for name in ("k=1", "resumed", "default", "unsaved"):
            assert torch.equal(*found[name]), name
        assert_close(*found["k=4"])
        assert_close(*found["inside"])
        # Other processes can go on from an update's end, and only from there.
        assert_close(found[4], found["resumed"][1])
        assert "sharded over 4 processes, but this run has 2" in found[6]


@pytest.mark.xdist_group("torchrun")
def test_two_processes_under_torchrun(ranks):
    first, second = ({k: x for k, x in each.items() if k != "sharded"} for each in ranks)
    # The first step is always reduced. After it, 6 updates.
    assert first.pop("reductions") == 1 + 6
    for name, run in first.items():
        assert torch.equal(run["weights"], second[name]["weights"]), name
    assert "DDP reduced at every step: the gradient is clipped" in first["clipped"]["summary"]
    assert torch.equal(first["k=1"]["weights"], first["plain"]["weights"])
    assert torch.equal(first["resumed"]["weights"], first["whole"]["weights"])
    for name in ("causal", "sentences", "unreduced", "sft", "inside"):
        ours, large = first[name], first[f"{name} large"]
        assert_close(ours["weights"], large["weights"], msg=lambda m, name=name: f"{name}: {m}")


@pytest.mark.parametrize("optim", ["adamw_torch", "adafactor", "rmsprop"])
def test_each_optim_with_a_rule_learns_about_as_much_as_it_did(tmp_path, optim):
    settings = {"optim": optim, "num_train_epochs": 2, "learning_rate": 2e-3, "logging_steps": 16}
    plain = trained(tmp_path, "tokens", hf.Trainer, settings=settings)
    ours = trained(tmp_path, "tokens", settings=settings, schedule=Constant(2 * N))
    # Adafactor's first update is of one step, as its scheduler reads the state.
    assert ours.updates == 16 + (optim == "adafactor")
    gains = [math.log(3) - logged(each)[-1] for each in (plain, ours)]
    assert gains[1] > 0.5 * gains[0] > 0
