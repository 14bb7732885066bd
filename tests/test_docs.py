"""The docs' examples run as they are written, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest
from commands import REPO

import tsa.schedules

PAGES = [
    "../README",
    "how-to/model",
    "how-to/data",
    "how-to/schedule",
    "how-to/cluster",
    "sweeps",
    "run-folder",
    "config",
]


def follow(page, workspace):
    """Write the page's files, and run its Python and its commands. Gives the last one's output."""
    output = None
    text = (REPO / f"docs/{page}.md").read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if named := re.match(r"# file: (\S+)", block):
            workspace.write(named[1], block)
        elif language == "python" and page != "../README":
            exec(block, {})
        elif language == "sh":
            for program, *words in map(shlex.split, block.replace("\\\n", "").splitlines()):
                if program == "python":
                    output = subprocess.check_output([sys.executable, *words], text=True)
                    continue
                quick = ["logger=none"] if program == "tsa-train" else []
                outcome = workspace.command(program.removeprefix("tsa-"), *words, *quick)
                assert outcome.status == 0, outcome
                output = outcome.out
    return output


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(workspace, page):
    assert follow(page, workspace)


def test_a_resnet_trains_on_fashion_mnist_with_the_callback_as_the_only_change(workspace, data_dir):
    assert float(follow("how-to/callback", workspace).split()[-1]) > 0.5


def test_the_site_builds_with_no_broken_link_or_anchor(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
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
