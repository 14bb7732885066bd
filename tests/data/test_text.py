import json
import re
import tracemalloc

import pytest
import torch

from tsa.data.text import Text
from tsa.errors import InputError
from tsa.files import text as text_decoding

STORY = "".join(f"Line {n} of the café’s story.\n\n" for n in range(99)) + "The end.\n"
SAYINGS = {
    "cp1252": "Über den Wolken muß die Freiheit wohl grenzenlos sein, für 5 €.\n",
    "cp1250": "Příliš žluťoučký kůň úpěl ďábelské ódy, a řeka tiše tekla městem.\n",
    "cp1251": "Вчера вечером мы долго гуляли по городу и говорили о новой работе.\n",
    "cp1253": "Χθες το βράδυ περπατήσαμε στην πόλη και μιλήσαμε για τη νέα δουλειά.\n",
    "cp932": "昨日の夜、私たちは町を歩きながら新しい仕事について話しました。\n",
    "gb18030": "昨天晚上我们在城里走了很久，一起谈论新的工作和生活。\n",
    "cp949": "어제 저녁에 우리는 도시를 걸으면서 새로운 일에 대해 이야기했습니다.\n",
}


@pytest.fixture
def read(tmp_path):
    def loaded(content, context=8, **options):
        path = tmp_path / "a.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = Text(path, context=context, **options)
        source.setup()
        return source

    return loaded


def test_each_target_is_the_byte_after_its_input(read):
    source = read("abcdefghij", context=4)
    inputs, targets = next(iter(torch.utils.data.DataLoader(source.train_set, 9)))
    assert [bytes(row.tolist()) for row in (*inputs, *targets)] == [
        b"abcd",
        b"efgh",
        b"bcde",
        b"fghi",
    ]
    assert (source.input_shape, source.num_classes) == ((4,), 256)


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize(
    "stored",
    [
        STORY.encode("utf-8-sig"),
        STORY.encode("utf-16"),
        STORY.encode("utf-32-be"),
        STORY.replace("\n", "\r\n").encode("cp1252"),
        STORY.replace("é", "e\u0301").encode(),
        STORY.rstrip().encode(),
    ],
    ids=range(6),
)
def test_a_text_has_the_same_bytes_however_it_was_saved(read, stored):
    assert read(stored).train_set.tokens.tobytes() == STORY.encode()


@pytest.mark.parametrize("page", SAYINGS)
def test_a_code_page_is_found_and_warned_of(read, page):
    with pytest.warns(UserWarning, match="set data.encoding"):
        tokens = read((SAYINGS[page] * 3).encode(page)).train_set.tokens
    assert tokens.tobytes().decode() == SAYINGS[page] * 3


def test_a_given_encoding_is_obeyed_or_its_fault_named(read):
    stored = ("a\n" + SAYINGS["cp1251"]).encode("koi8_r")
    assert read(stored, encoding="koi8_r").train_set.tokens.tobytes().decode()[2:7] == "Вчера"
    for encoding, cause in (("utf-8", "as utf-8 .line 2"), ("ansi!", "unknown encoding")):
        with pytest.raises(InputError, match=cause):
            read(stored, encoding=encoding)


def test_held_out_windows_are_not_trained_on_and_validation_is_kept_short(read):
    source = read(STORY, val=0.25)
    train, val = set(source.train_set.spans), set(source.val_set.spans)
    assert train.isdisjoint(val)
    assert len(train | val) == (len(STORY.encode()) - 1) // 8
    short = read(STORY, val=0.25, val_tokens=80)
    assert (set(short.train_set.spans), len(val & set(short.val_set.spans))) == (train, 10)
    assert "Validation reads 10 of" in short.describe()[-1]


def test_a_folder_is_its_text_files_in_order(tmp_path):
    for name, stored in (("b.txt", b"two"), ("a.md", b"one\n"), (".x", b"no"), ("c", b"%PDF-1")):
        (tmp_path / name).write_bytes(stored)
    source = Text(tmp_path, context=2)
    assert "Skipped, as they are not text: c." in source.describe()
    assert source.train_set.tokens.tobytes() == b"one\ntwo\n"


def test_a_tokenizer_gives_the_tokens_of_the_whole_text_block_by_block(read, tmp_path, monkeypatch):
    # As in GPT-2, a space belongs to the word after it, so a cut on its other side would show.
    split = {"type": "Split", "pattern": {"Regex": r" ?\S+|\s"}, "behavior": "Isolated"}
    words = re.findall(split["pattern"]["Regex"], STORY)
    ids = {word: place for place, word in enumerate(dict.fromkeys(["?", *words]))}
    padding = {"strategy": {"Fixed": 500}, "pad_id": 0, "pad_type_id": 0, "pad_token": "?"}
    saved = {
        "version": "1.0",
        "truncation": {"max_length": 5, "strategy": "LongestFirst", "stride": 0},
        "padding": {**padding, "direction": "Right"},
        "added_tokens": [],
        "pre_tokenizer": {**split, "invert": False},
        "model": {"type": "WordLevel", "vocab": ids, "unk_token": "?"},
    }
    (tmp_path / "tokenizer.json").write_text(json.dumps(saved))
    monkeypatch.setattr(text_decoding, "_BLOCK", 100)
    source = read(STORY, tokenizer=str(tmp_path))
    assert source.train_set.tokens.tolist() == [ids[word] for word in words]
    assert source.num_classes == len(ids)
    with pytest.raises(InputError, match=r"data\.tokenizer=.*cannot be loaded"):
        read(STORY, tokenizer=str(tmp_path / "a.txt"))


def test_a_text_takes_little_more_memory_than_its_size(read):
    stored = b"many a word\n" * 3_000_000
    tracemalloc.start()
    try:
        read(stored, context=64, val=0.1).fingerprint()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.7 * len(stored)


def test_a_text_shorter_than_a_sample_is_refused(read):
    with pytest.raises(InputError, match=r"4 tokens.*data\.context"):
        read("abc")


def test_a_transformer_learns_a_text_and_no_other_model_is_let_try(workspace):
    words = ("data=text", f"data.path={workspace.write('a.txt', STORY)}", "data.context=16")
    assert "model=gpt" in workspace.refusal(*words)
    fit = ("model=gpt", "model.width=32", "model.layers=1", "optimizer=adamw", "optimizer.lr=0.01")
    run = workspace.train(*words, *fit, "schedule=constant", "stop.steps=50", "eval.every=0")
    # The letters' frequencies alone give 2.9.
    assert run.summary["objective"] < 1.5


def texts(samples):
    inputs, targets = next(iter(torch.utils.data.DataLoader(samples, 99)))
    assert torch.equal(inputs == 0, targets == -100)
    assert torch.equal(inputs[:, 1:][inputs[:, 1:] > 0], targets[:, :-1][inputs[:, 1:] > 0])
    return [bytes(row.tolist()).decode() for row in inputs]


@pytest.mark.parametrize(
    ("sample", "rows"),
    [("line", ["ab\0\0", "c\0\0\0", "defg"]), ("paragraph", ["ab\nc", "defg"])],
)
def test_lines_and_paragraphs_are_padded_to_the_longest_in_their_batch(read, sample, rows):
    assert texts(read("\nab\nc\n \n\n\ndefg", context=50, sample=sample).train_set) == rows


def test_a_line_longer_than_the_context_is_cut_off_and_counted(read):
    source = read("abcdefg\nhi\n", context=3, sample="line")
    assert texts(source.train_set) == ["abc", "hi\0"]
    assert "1 of the 2 lines in a.txt are cut off at 3 tokens" in " ".join(source.describe())


def test_a_paragraph_ends_with_its_file(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(name * 2)
    source = Text(tmp_path, sample="paragraph")
    source.setup()
    assert texts(source.train_set) == ["aa", "bb"]


def test_a_blank_text_has_no_line(read):
    with pytest.raises(InputError, match="has no line"):
        read(" \n\n", sample="line")
