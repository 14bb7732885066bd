import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tsa.data import image_folder
from tsa.data.image_folder import ImageFolder
from tsa.data.images import read_image
from tsa.errors import InputError


def save(path, image=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (image or Image.new("L", (6, 4), 51)).save(path, **options)
    return path


def loaded(path, **options):
    source = ImageFolder(path, size=4, **options)
    source.setup()
    return source


@pytest.mark.parametrize(
    ("name", "image", "grey"),
    [
        ("a.png", Image.new("RGB", (9, 30), (51, 51, 51)), 51),
        ("a.png", Image.fromarray(np.full((2, 2), 51 * 257, np.uint16)), 51),
        ("a.tif", Image.fromarray(np.full((2, 2), 0.2, np.float32)), 51),
        ("a.gif", Image.new("RGB", (5, 5), (51, 51, 51)).convert("P"), 51),
        ("a.tif", Image.new("CMYK", (5, 5), (0, 0, 0, 204)), 51),
        ("a.png", Image.new("RGBA", (5, 5), (0, 0, 0, 204)), 51),
        ("a.png", Image.new("LA", (5, 5), (0, 0)), 255),
        ("a.bmp", Image.new("1", (5, 5), 1), 255),
    ],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_every_colour_mode_gives_the_grey_that_a_viewer_shows(
    tmp_path, name, image, grey, channels
):
    pixels = read_image(save(tmp_path / name, image), 4, channels)
    assert pixels.shape == (channels, 4, 4)
    assert (pixels == grey).all()


def test_a_photograph_is_turned_upright(tmp_path):
    stored = np.arange(16, dtype=np.uint8).reshape(4, 4)
    exif = Image.Exif()
    exif[0x0112] = 6
    path = save(tmp_path / "a.png", Image.fromarray(stored), exif=exif)
    assert (read_image(path, 4, 1)[0] == np.rot90(stored, -1)).all()


def test_stray_files_are_passed_over_and_numbered_folders_sort_as_numbers(tmp_path):
    save(tmp_path / "10" / "a.PNG")
    save(tmp_path / "10" / "more" / "b.JPG")
    save(tmp_path / "9" / "c.png")
    save(tmp_path / ".thumbnails" / "c.png")
    (tmp_path / "empty").mkdir()
    (tmp_path / "9" / "loop").symlink_to(tmp_path / "9")
    for stray in ("README.txt", "9/Thumbs.db", "9/._c.png"):
        (tmp_path / stray).write_text("not an image")
    source = loaded(tmp_path)
    assert source.train_set.labels.tolist() == [1, 1, 0]
    assert_close(source.train_set.inputs, torch.full((3, 3, 4, 4), 0.2))
    assert source.test_set is None
    assert loaded(tmp_path, classes=[10, 9]).train_set.labels.tolist() == [0, 0, 1]


def test_train_and_val_folders_are_splits(tmp_path):
    for folder in ("train/cat", "train/dog", "val/dog", "test"):
        save(tmp_path / folder / "a.png")
    assert loaded(tmp_path).test_set.labels.tolist() == [1]
    save(tmp_path / "val" / "fox" / "a.png")
    with pytest.raises(InputError, match="'fox'"):
        loaded(tmp_path)


def test_a_class_may_be_called_train(tmp_path):
    for folder in ("bus", "train"):
        save(tmp_path / folder / "a.png")
    assert loaded(tmp_path).num_classes == 2


@pytest.mark.parametrize("held", [0, 10**6])
def test_held_or_not_a_change_is_noticed_and_a_bad_image_named(tmp_path, monkeypatch, held):
    monkeypatch.setattr(image_folder, "MAX_HELD_NUMBERS", held)
    save(tmp_path / "a" / "1.png")
    path = save(tmp_path / "b" / "2.png")
    source = loaded(tmp_path, channels=1)
    assert hasattr(source.train_set, "gather") == bool(held)
    assert_close(source.train_set[1], (torch.full((1, 4, 4), 0.2), torch.tensor(1)))
    save(path, Image.effect_noise((64, 64), 50))
    assert loaded(tmp_path, channels=1).fingerprint() != source.fingerprint()
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"2\.png"):
        loaded(tmp_path)


def test_a_folder_without_classes_is_refused(tmp_path):
    save(tmp_path / "a.png")
    with pytest.raises(InputError, match="no folder of images"):
        loaded(tmp_path)
    with pytest.raises(InputError, match="absent"):
        loaded(tmp_path / "absent")
