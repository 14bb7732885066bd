import bz2
import gzip
import lzma

import pytest

from tsa.errors import InputError
from tsa.files.text import read_lines, read_text

TEXT = "a: 1\nb: é\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, mark, end):
    (path := tmp_path / "a").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression_is_known_by_content_and_a_truncated_file_is_named(tmp_path, module):
    packed = module.compress(TEXT.encode("utf-16"))
    (path := tmp_path / "a.txt").write_bytes(packed)
    assert read_text(path) == TEXT
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match=r"a\.txt is truncated"):
        read_text(path)


def test_a_legacy_code_page_is_refused_by_line(tmp_path):
    (path := tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        read_text(path)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"no file .*absent"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="Cannot read"):
        read_text(tmp_path)


def test_blocks_hold_every_line_once(tmp_path):
    lines = [str(number) * (number % 7) for number in range(200_000)]
    (path := tmp_path / "a").write_text("\r\n".join(lines))
    blocks = list(read_lines(path, longest=100))
    assert len(blocks) > 1
    assert [line for block in blocks for line in block] == lines


def test_an_endless_line_is_refused(tmp_path):
    (path := tmp_path / "a").write_text("a\n" + "b" * 3_000_000)
    with pytest.raises(InputError, match=r"line 2.*limit"):
        list(read_lines(path, longest=1000))
