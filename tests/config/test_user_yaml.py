"""Users' own YAML folders."""

import os

import pytest

EXPERIMENT = "# @package _global_\nlabel: größer\nstop:\n  steps: 7\n"
LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)


def show(workspace, *words):
    outcome = workspace.command("train", "--config-dir", "mine", *words, "--cfg", "job")
    assert outcome.status == 0, outcome
    return outcome.out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_any_unicode_encoding_and_line_end_gives_the_same_config(workspace, encoding):
    workspace.write("mine/experiment/plain.yaml", EXPERIMENT)
    path = workspace.write("mine/experiment/saved.yaml", "")
    path.write_bytes(EXPERIMENT.replace("\n", "\r\n").encode(encoding))
    assert show(workspace, "experiment=saved") == show(workspace, "experiment=plain")
    assert "steps: 7" in show(workspace, "experiment=saved")


def test_a_document_marker_does_not_hide_the_package_header(workspace):
    workspace.write("mine/experiment/marked.yaml", f"---\n{EXPERIMENT}...\n")
    assert "\nstop:\n  steps: 7" in show(workspace, "experiment=marked")


def test_a_label_that_the_locale_cannot_spell_is_printed_escaped(workspace):
    workspace.write("mine/experiment/plain.yaml", EXPERIMENT)
    words = ["--config-dir", "mine", "experiment=plain", "--cfg", "job"]
    outcome = workspace.spawn(*words, env={**os.environ, "PYTHONIOENCODING": "ascii"})
    assert "label: gr\\xf6\\xdfer" in outcome.out


def test_a_users_file_wins_over_a_packaged_one_of_its_name(workspace):
    workspace.write("mine/model/mlp.yaml", "_target_: tsa.models.mlp.MLP\nhidden: [77]")
    assert "- 77" in show(workspace, "model=mlp")
    assert "name of a packaged config" in workspace.refusal("hydra.searchpath=[file://mine]")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a:\n\tb: 1\n", "line 2: found character '\\t'"),
        ("a: 1\na: 2\n", "duplicate key"),
        ("a: [1\n", "line 2"),
        ("- a\n", "key: value"),
        ("a: !!python/object/apply:os.getcwd []\n", "line 1"),
        ("a: " + "[" * 5000 + "]" * 5000, "levels of nesting"),
        (LAUGHS, "aliases expanded"),
        ("a: &a [*a]\n", "aliases expanded"),
        ("#" * 1_000_001, "bytes"),
        ("l2: 1\n", "_target_"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_its_cause(workspace, text, cause):
    workspace.write("mine/model/bad.yaml", text)
    assert cause in workspace.refusal("--config-dir", "mine", "model=bad")


def test_a_file_may_end_in_yml(workspace):
    workspace.write("mine/experiment/short.yml", EXPERIMENT)
    assert "steps: 7" in show(workspace, "experiment=short")
    assert "steps: 7" in show(workspace, "experiment=short.yml")
    assert "Did you mean short?" in workspace.refusal("--config-dir", "mine", "experiment=shor")
    workspace.write("mine/experiment/short.yaml", "label: x")
    assert "have one name" in workspace.refusal("--config-dir", "mine", "experiment=short")
