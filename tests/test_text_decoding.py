import bz2
import gzip
import lzma
import shutil

import pytest

from tsa.errors import InputError
from tsa.files import text
from tsa.files.text import read_lines, read_text

TEXT = "a: 1\nb: é\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, mark, end):
    (path := tmp_path / "a").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(("module", "suffix"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_a_compressed_file_is_read_and_a_truncated_one_is_named(tmp_path, module, suffix):
    packed = module.compress(TEXT.encode("utf-16"))
    (path := tmp_path / f"a[1].txt.{suffix}").write_bytes(packed)
    assert read_text(path) == TEXT
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match=rf"txt\.{suffix}: it is truncated"):
        read_text(path)


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_is_read_if_it_has_only_one_file(tmp_path, kind):
    for name in ("a/b.csv", "__MACOSX/a/._b.csv"):
        (path := tmp_path / "in" / name).parent.mkdir(parents=True)
        path.write_bytes(TEXT.encode())
    archive = tmp_path / shutil.make_archive(tmp_path / "a", kind, tmp_path / "in")
    assert read_text(archive) == TEXT
    (tmp_path / "in/c.csv").touch()
    shutil.make_archive(tmp_path / "a", kind, tmp_path / "in")
    with pytest.raises(InputError, match=r"archive of 2 files .b\.csv, c\.csv"):
        read_text(archive)


@pytest.mark.parametrize("word", ["Zürich", "£5", "crème", "año", "20 °C", "Søren", "5 €"])
def test_a_few_western_letters_among_numbers_are_read_with_a_warning(tmp_path, word):
    table = "".join(f"{n / 7:.2f},{word},{n % 2}\n" for n in range(40))
    (path := tmp_path / "a").write_bytes(table.encode("cp1252"))
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert read_text(path) == table


def test_utf_8_is_recognised_among_symbols_and_with_a_stray_nul(tmp_path):
    (path := tmp_path / "a").write_bytes((stored := "é\0 " + "+1\xa03:−2\n" * 9).encode())
    assert read_text(path) == stored


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"no file .*absent"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="Cannot read"):
        read_text(tmp_path)


def test_blocks_hold_every_line_once(tmp_path):
    lines = [str(number) * (number % 7) for number in range(200_000)]
    (path := tmp_path / "a").write_text("\r\n".join(lines))
    blocks = list(read_lines(path))
    assert len(blocks) > 1
    assert [line for block in blocks for line in block] == lines


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE", 1000)
    (path := tmp_path / "a").write_text("a\n" + "b" * 3000)
    with pytest.raises(InputError, match=r"line 2.*limit"):
        list(read_lines(path))
