"""Words as people type them, and commands that they can paste."""

import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from tsa.cli.typed_words import as_typed


def read(word, is_sweep=False):
    (override,) = OverridesParser.create().parse_overrides([as_typed(word, is_sweep)])
    if override.is_sweep_override():
        return [getattr(value, "text", value) for value in override.value().list]
    return override.value()


@pytest.mark.parametrize("key", ["label", "data.path", "data.target", "hydra.run.dir"])
@pytest.mark.parametrize(
    "text",
    [
        "Al's rows",
        "café",
        "Adam (tuned)",
        "[draft]",
        "a, b",
        "lr=0.1",
        'say "x"',
        "学習 大",
        "é\\",
        "true",
    ],
)
def test_a_name_or_a_path_is_taken_as_typed(key, text):
    assert read(f"{key}={text}") == text


def test_hydras_own_syntax_keeps_its_meaning():
    for word in (
        "label='a b'",
        "label=${seed}",
        "label=3",
        "seed=range(1,3)",
        "data.classes=[0,8]",
    ):
        assert as_typed(word, is_sweep=True) == word
    assert read("data.classes=[café, l'eau,3]") == ["café", "l'eau", 3]
    assert read("label=café,Adam (a, b),'x,y'", is_sweep=True) == ["café", "Adam (a, b)", "x,y"]
    assert read("stop.loss=None,0.5", is_sweep=True) == [None, 0.5]
    assert read("data.path=Al's,Jo's", is_sweep=True) == ["Al's", "Jo's"]


def test_a_plus_is_forgiven_on_a_key_that_the_option_has(workspace):
    outcome = workspace.command("train", "+data.val=0.25", "--cfg", "job")
    assert "val: 0.25" in outcome.out


def test_printed_commands_can_be_pasted(workspace, monkeypatch):
    def paste(output, start):
        program, *words = shlex.split(output[output.index(start) :].splitlines()[0])
        return program.removeprefix("tsa-"), *words

    words = ["schedule._target_=own_things.Signalling", "stop.steps=3", "logger=none"]
    sweep = workspace.command("train", "-m", *words, "label=é (1),Al's", "hydra.sweep.dir=Al's (2)")
    report = workspace.command(*paste(sweep.out, "tsa-report"), "--no-figures")
    assert "| é (1) " in report.out and "| Al's " in report.out
    monkeypatch.setenv("SIGNAL", "SIGTERM@2")
    stopped = workspace.command("train", *words, "hydra.run.dir=Zoë's $run [1]")
    assert workspace.command(*paste(stopped.out, "tsa-train resume")).status == 0
    assert len(workspace.folder("Zoë's $run [1]").rows) == 3
