"""An allocation that fails while data is read, as under `ulimit -v`, ends with a message."""

import numpy as np
import pytest
import torch
from PIL import Image

READERS = {
    "data=libsvm": "tsa.data.libsvm.csr_array",
    "data=csv data.target=1": "tsa.data.table.as_frame",
    "data=text model=gpt": "tsa.data.tokens.read_blocks",
    "data=image_folder": "tsa.data.image_source.ImageSource.in_memory",
}


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.parametrize("words", READERS)
def test_every_reader_says_that_the_memory_ran_out(workspace, monkeypatch, words, library):
    if "image" in words:
        for name in "ab":
            (workspace.path / "vast" / name).mkdir(parents=True)
            Image.fromarray(np.eye(8, dtype=np.uint8) * 255).save(f"vast/{name}/1.png")
    else:
        workspace.write("vast", "0 1:1\n1 2:1\n")
    monkeypatch.setattr(READERS[words], lambda *_, **__: library.empty(2**58))
    said = workspace.refusal(*words.split(), "data.path=vast", "logger=none")
    assert "memory ran out" in said
