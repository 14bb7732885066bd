"""Prints the paragraphs of the docstrings in Python's standard library, a text that all have."""

import ast
import sysconfig
from pathlib import Path

paragraphs: dict[str, None] = {}
for module in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
    for node in ast.walk(ast.parse(module.read_bytes())):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            for paragraph in (ast.get_docstring(node) or "").split("\n\n"):
                if paragraph.isascii():
                    paragraphs[" ".join(paragraph.split())] = None
print(*paragraphs, sep="\n\n")
