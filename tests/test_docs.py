"""The docs' examples run as they are written, and their links lead somewhere."""

import os
import re
import shlex
import socket
import subprocess
import sys
from importlib import import_module
from importlib.metadata import metadata

import pytest
import pytorch_lightning as pl
import torch
from commands import BIN, REPO
from torch.utils.flop_counter import FlopCounterMode

import tsa.schedules

HOW_TO = sorted(f"how-to/{page.stem}" for page in REPO.glob("docs/how-to/*.md"))
PAGES = ["../README", *HOW_TO, "index", "sweeps", "run-folder", "config", "theory"]
# What a `console` block may call. Each needs a GPU, a cluster, a server or an install.
STAND_INS = ["pip", "srun", "scontrol", "torchrun", "wandb", "tsa-train", "tsa-report", "python"]


def blocks(page, *languages):
    text = (REPO / f"docs/{page}.md").read_text(encoding="utf-8")
    found = re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return [each for each in found if not languages or each[0] in languages]


def follow(page, workspace):
    """Write the page's files, and run its Python and its commands. Gives the Python's names."""
    names = {"__name__": "__main__"}
    for language, block in blocks(page):
        if named := re.match(r"# file: (\S+)", block):
            workspace.write(named[1], block)
        elif language == "python":
            exec(block, names)
        elif language == "sh":
            for words in map(shlex.split, block.replace("\\\n", "").splitlines()):
                run_command(workspace, *words)
        else:
            assert language == "console" or (language, page) == ("diff", "../README"), block
    return names


def run_command(workspace, program, *words):
    if program == "torchrun":
        with socket.create_server(("127.0.0.1", 0)) as free:
            words = [f"--master-port={free.getsockname()[1]}", *words]
    if program.startswith("tsa-"):
        quick = ["logger=none"] if program == "tsa-train" else []
        outcome = workspace.command(program.removeprefix("tsa-"), *words, *quick)
    else:
        outcome = workspace.spawn(*words, program=program)
    assert outcome.status == 0, outcome


@pytest.fixture
def toy(workspace):
    from accelerate.state import AcceleratorState, GradientState

    follow("index", workspace)
    sys.path.insert(0, str(workspace.path))
    torch.manual_seed(0)
    yield import_module("toy")
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


@pytest.mark.parametrize("page", [page for page in PAGES if page != "index"])
def test_the_examples_run(workspace, toy, page):
    names = follow(page, workspace)
    if owner := {"how-to/lightning": "callback", "how-to/loop": "optimizer"}.get(page):
        summary = names[owner].summary
        assert summary.steps == len(toy.loader)
        assert summary.padding_cut > 0


def in_lightning(toy):
    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = toy.NextByte()

        def training_step(self, batch, batch_idx):
            return self.net(*batch)

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), lr=0.01)

    module = Module()
    return module.net, {"Trainer": pl.Trainer, "module": module, "loader": toy.loader}


def in_transformers(toy):
    from transformers import TrainingArguments

    class Model(toy.NextByte):
        def forward(self, inputs, labels):
            return {"loss": super().forward(inputs, labels)}

    def collator(rows):
        return dict(zip(("inputs", "labels"), toy.pad(rows), strict=True))

    options = {"per_device_train_batch_size": 4, "num_train_epochs": 1, "learning_rate": 0.01}
    args = TrainingArguments("out", use_cpu=True, report_to=[], save_strategy="no", **options)
    model = Model()
    names = {"model": model, "args": args, "rows": toy.rows, "collator": collator}
    return model, names


def in_a_loop(toy):
    model = toy.NextByte()
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    return model, {"optimizer": optimizer, "loader": toy.loader, "loss_fn": lambda b: model(*b)}


@pytest.mark.parametrize(
    ("index", "setup"), [(0, in_lightning), (1, in_transformers), (3, in_a_loop)]
)
def test_the_readmes_change_gives_about_the_same_loss_from_less_work(toy, index, setup):
    def run(signs):
        torch.manual_seed(0)
        model, names = setup(toy)
        lines = blocks("../README", "diff")[index][1].splitlines()
        with FlopCounterMode(display=False) as counter:
            exec("\n".join(line[1:] for line in lines if line[0] in signs), names)
        return counter.get_total_flops(), toy.NextByte.forward(
            model, *toy.pad(toy.rows[::8])
        ).item()

    (work, loss), (our_work, our_loss) = run(" -"), run(" +")
    assert our_work < 0.95 * work
    assert our_loss < 1.1 * loss


def test_the_readmes_change_to_trl_starts_small(toy, tmp_path):
    from datasets import Dataset
    from tiny_transformers import arguments, model_for, rows_for, tokenizer
    from trl import SFTConfig

    rows = Dataset.from_list([{"input_ids": row["input_ids"]} for row in rows_for("causal")])
    args = arguments(tmp_path, SFTConfig, bf16=False, gradient_accumulation_steps=4)
    names = {"model": model_for("causal"), "args": args, "rows": rows, "tokenizer": tokenizer()}
    lines = blocks("../README", "diff")[2][1].splitlines()
    code = "\n".join(line[1:] for line in lines if line[0] in " +")
    exec(
        code.replace("\nSFTTrainer(", "\n(trainer := SFTTrainer(").replace(".train", ").train"),
        names,
    )
    summary = names["trainer"].summary
    assert summary.min_batch_size == summary.user_batch_size // 4


def test_commands_that_cannot_run_here_name_real_scripts_extras_and_config_keys(workspace):
    scripts = [
        f"scripts/{path.name}" for path in REPO.glob("scripts/*") if os.access(path, os.X_OK)
    ]
    for name in [*(f"bin/{name}" for name in STAND_INS), *scripts]:
        record = '#!/bin/bash\nprintf "%q " "${0##*/}" "$@" >> calls; echo >> calls\n'
        workspace.write(name, record).chmod(0o755)
    env = {"PATH": f"{workspace.path / 'bin'}:{os.defpath}"}
    for page in PAGES:
        for _, block in blocks(page, "console"):
            subprocess.run(["bash", "-ec", block], env=env, check=True)
    calls = [shlex.split(line) for line in (workspace.path / "calls").read_text().splitlines()]
    assert {"pip", "srun", "torchrun", "tsa-train", "demo"} <= {call[0] for call in calls}
    for call in calls:
        for extra in re.findall(r"\.\[([\w-]+)\]", " ".join(call)):
            assert extra in metadata("tsa").get_all("Provides-Extra")
        for word in call:
            assert not word.startswith(("examples/", "benchmarks/")) or (REPO / word).exists()
        if start := [i for i, word in enumerate(call) if word in ("tsa-train", "tsa.cli.train")]:
            # One job of a sweep: each key gets the first of its values.
            words = [re.sub(r"=tag.*", "=1", w).split(",")[0] for w in call[start[0] + 1 :]]
            outcome = workspace.command("train", "--cfg", "all", *(w for w in words if w != "-m"))
            assert outcome.status == 0, outcome


def test_the_site_builds_with_no_broken_link_or_anchor(tmp_path):
    command = [BIN / "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=REPO, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "api/index.html").read_text(encoding="utf-8")
    for module in (tsa, tsa.schedules):
        for name in module.__all__:
            assert re.search(rf'id="{module.__name__}.{name}\b', page), name


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*REPO.glob("*.md"), *REPO.glob("docs/**/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page, link)


def test_every_page_that_the_code_names_exists():
    for pattern in ("src/**/*.py", "conf/**/*.yaml", "benchmarks/*.py", "examples/*.py"):
        for path in REPO.glob(pattern):
            for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8")):
                assert (REPO / page).exists(), (path, page)
