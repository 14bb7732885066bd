"""What is installed works away from the checkout."""

import csv
import os
import shutil
import subprocess
import sys

import yaml
from commands import REPO

import tsa


def test_the_citation_names_this_version():
    assert yaml.safe_load((REPO / "CITATION.cff").read_text())["version"] == tsa.__version__


def test_the_wheel_trains_outside_the_checkout(workspace):
    source, site = workspace.path / "source", workspace.path / "site"
    for name in ("src", "conf"):
        shutil.copytree(REPO / name, source / name, ignore=shutil.ignore_patterns("*.egg-info"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(REPO / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", source], check=True)
    (wheel,) = workspace.path.glob(f"tsa-{tsa.__version__}-*.whl")
    subprocess.run([*pip, "install", *offline, "--target", site, wheel], check=True)
    shutil.rmtree(source)

    def files(root):
        kept = (path for path in root.rglob("*") if path.suffix in (".py", ".yaml"))
        return {path.relative_to(root).as_posix() for path in kept}

    configs = {f"conf/{name}" for name in files(REPO / "conf")}
    assert files(site / "tsa") == files(REPO / "src/tsa") | configs
    env = {**os.environ, "PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import tsa.conf; print(tsa.conf.__file__)"]
    assert subprocess.check_output(where, env=env, text=True).startswith(str(site))
    words = ["stop.steps=5", "logger=none", "hydra.run.dir=run"]
    assert workspace.spawn(*words, program=site / "bin/tsa-train", env=env).status == 0
    assert len(workspace.folder("run").rows) == 5


def test_reproduce_makes_four_figures_and_two_tables_in_its_quick_mode(workspace):
    env = {**os.environ, "TSA_VENV": sys.prefix}
    outcome = workspace.spawn(
        "--quick", "--out", "out", program=REPO / "scripts/reproduce", env=env
    )
    assert outcome.status == 0, outcome
    reports = workspace.path / "out/reports"
    assert len(list(reports.glob("figure?/panels.pdf"))) == 4
    for table in ("table1", "table2"):
        assert len(list(csv.DictReader((reports / table / "table.csv").open()))) == 4


def test_both_leaderboards_run_as_sweeps(workspace):
    for experiment, case in (("leaderboard", "fashion_0_6"), ("leaderboard_networks", "mnist_mlp")):
        words = [f"experiment={experiment}", f"case={case}", "data=digits", "seed=1", "logger=none"]
        words += ["stop.steps=2", "schedule=tsa_auto,fixed/8", f"hydra.sweep.dir={experiment}"]
        assert "Sweep done: 2 jobs finished" in workspace.command("train", *words).out
