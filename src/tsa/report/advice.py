"""The critical batch size as an answer: the size to use, a command, and the tables behind it."""

import json
import re
import shlex
from typing import Any

import pandas as pd
from hydra.core.override_parser.types import Quote, QuotedString
from pandas import DataFrame

from tsa.config.defaults import leaves, packaged, with_defaults
from tsa.report.critical_batch import COLUMNS, RateSweep
from tsa.report.frame import first
from tsa.report.tables import bullets, markdown, markdown_table, printable, rounded
from tsa.runs.reader import value_at

EXPLANATION = (
    "A batch of the critical size takes twice the fewest updates, and twice the fewest samples. "
    "Each method has its best learning rate for each target. The samples ratio is "
    "over those of a fixed batch that takes as many updates; 0 if none is that quick."
)
COST_COLUMNS = ["stage", "method", "peak_rate", "rate_scale", "updates", "samples", "seconds"]
GROUPS = ("data", "model", "optimizer", "lr_schedule", "schedule", "device")
DEFAULT_OPTIONS = ("optimizer=sgd", "lr_schedule=constant", "device=auto")
LEFT_OUT = ("seed", "label", "logger", "resume", "eval", "checkpoint", "plan", "hydra", "defaults")


def critical_section(sweep: RateSweep) -> list[str]:
    """Return the Markdown blocks of one sweep."""
    blocks = [f"## Critical batch size: {markdown(sweep.title)}"]
    if sweep.stages:
        blocks += _answer(sweep.stages[-1], any("late target" in note for note in sweep.notes))
        costs = pd.concat(sweep.stages, ignore_index=True)
        blocks.append(markdown_table(costs.drop_duplicates("stage")[COLUMNS[1:8]], digits=4))
        ratios = costs["samples_ratio"].mask(costs["is_fixed"])
        blocks += [markdown_table(costs[COST_COLUMNS].join(ratios)), EXPLANATION]
    return [*blocks, bullets(sweep.notes)]


def _answer(costs: DataFrame, has_notes: bool) -> list[str]:
    """Advise the quickest size that was run, up to four times the critical one.

    No larger batch could save more than a fifth of its updates.
    """
    fixed, critical = costs[costs["is_fixed"]], first(costs, "critical_batch_size")
    sizes, seconds = fixed["first_size"], fixed["seconds"]
    best = fixed.loc[seconds[sizes <= max(4 * critical, sizes.min())].idxmin()]
    # The saving is stated against the slower size that is nearest to the user's.
    slower = sizes[seconds > best["seconds"]]
    ratios = (slower if len(slower) else sizes.drop(best.name)) / best["usual_size"]
    usual = fixed.loc[ratios.clip(lower=1 / ratios).idxmin()]
    saved, rate = usual["seconds"] - best["seconds"], float(f"{best['peak_rate']:.3g}")
    text = (
        f"**Use batch size {best['first_size']:,} with learning rate {rate:g}.** It reaches an "
        f"objective of {best['target']:g} in {rounded(best['seconds'])} seconds, which "
        f"{'saves' if saved >= 0 else 'adds'} {rounded(abs(saved))} seconds against the "
        f"{rounded(usual['seconds'])} of {usual['method']}. The critical batch size is about "
        f"{rounded(critical, 2)}."
    )
    text += " The sweep has gaps: see the notes under the tables." * has_notes
    # No text can close an indented code block.
    return [text, f"    {printable(_command(_with_rate(best['run'].summary, rate)))}"]


def _with_rate(summary: dict[str, Any], rate: float) -> dict[str, Any]:
    """Return a run's flat config with its rate spelled out. A module's rate can only be scaled."""
    config = leaves(with_defaults(summary["config"]))
    # A schedule that measured L for itself has taken 1/L as the rate.
    has_measured = value_at(summary, "constants.L") and "constants.L" not in config
    if "schedule.step_size" in config or has_measured:
        return config | {"schedule.step_size": rate, "lr_schedule.scale": 1}
    if "optimizer.lr" in config:
        return config | {"optimizer.lr": rate, "lr_schedule.scale": 1}
    return config


def _command(config: dict[str, Any]) -> str:
    """Return a tsa-train command: the packaged options of `config`, and each key that differs."""
    words, options = [], {}
    for group in GROUPS:
        name = str(config.get(f"{group}.name"))
        option = packaged(f"{group}/{name}") if name.isidentifier() else {}
        if option and option.get("_target_") == config.get(f"{group}._target_"):
            options[group] = option
            words.append(f"{group}={name}")
    # The default length depends on the other keys, so `stop` is always written out.
    known = packaged("train") | options
    defaults = leaves(with_defaults(known) | {"stop": {}})
    for key in config | defaults:
        section, _, name = key.partition(".")
        if section not in LEFT_OUT and name != "name" and config.get(key) != defaults.get(key):
            plus = "++" if name and name not in known.get(section, ()) else ""
            words.append(f"{plus}{key}={_override_value(config.get(key))}")
    return shlex.join(["tsa-train", *(word for word in words if word not in DEFAULT_OPTIONS)])


def _override_value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_override_value, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_override_value(x)}" for key, x in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    is_word = re.fullmatch(r"(?i)(?!(true|false|null|inf|nan)$)[a-z/_][\w./-]*", value, re.ASCII)
    return value if is_word else QuotedString(value, Quote.double).with_quotes()
