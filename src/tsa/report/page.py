"""report.html: report.md as one page that needs no other file, with each row's settings."""

import base64
from html import escape
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt
from pandas import DataFrame

from tsa.report.frame import first, split
from tsa.report.tables import printable

HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>tsa report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1rem 0 }
th, td { padding: 0.25rem 0.6rem; border-bottom: 1px solid #e4e4e4 }
td + td { white-space: nowrap; font-variant-numeric: tabular-nums }
pre { background: #f4f4f4; padding: 0.75rem; white-space: pre-wrap }
img { display: block; max-width: 100%; zoom: 0.7; margin: 1.5rem 0 }
</style>"""


def html_page(document: str, runs: DataFrame, folder: Path) -> str:
    """Render a Markdown document, and embed its figures from `folder`."""

    def image(_renderer: Any, tokens: Any, index: int, *_: Any) -> str:
        data = base64.b64encode((folder / tokens[index].attrs["src"]).read_bytes()).decode()
        return f'<img alt="{escape(tokens[index].content)}" src="data:image/png;base64,{data}">'

    parser = MarkdownIt("commonmark", {"html": False}).enable("table")
    parser.add_render_rule("image", image)
    parts = [HEAD, parser.render(document), "<h2>Settings</h2>"]
    for problem in split(runs, "problem"):
        parts.append(f"<h3>{escape(printable(first(problem, 'title')))}</h3>")
        for row in split(problem, "row"):
            seeds = ", ".join(str(run.summary.get("seed")) for run in row["run"])
            settings = {"seeds": seeds, **first(row, "problem_settings"), **first(row, "settings")}
            text = "\n".join(escape(printable(f"{key}: {x}")) for key, x in settings.items())
            label = escape(printable(first(row, "label")))
            parts.append(f"<details><summary>{label}</summary><pre>{text}</pre></details>")
    return "\n".join([*parts, "</html>\n"])
