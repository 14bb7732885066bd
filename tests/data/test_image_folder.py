import shutil
import zipfile

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tsa.data import image_folder
from tsa.data.image_folder import ImageFolder
from tsa.data.images import read_image
from tsa.errors import InputError
from tsa.files.unpacking import unpack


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


@pytest.mark.parametrize("layout", ["{split}/{name}", "{name}/{split}"])
def test_the_images_that_validation_reads_are_never_the_test_set(tmp_path, layout):
    fill(tmp_path, layout, ("train", "val"))
    assert sizes(loaded(tmp_path)) == [6, 4, 0]
    assert sizes(loaded(tmp_path, val=1 / 3)) == [4, 2, 4]


def test_a_test_class_that_training_lacks_is_refused(tmp_path):
    for folder in ("train/cat", "train/dog", "test/dog", "test/fox"):
        save(tmp_path / folder / "a.png")
    assert loaded(tmp_path, classes=["cat", "dog"]).test_set.labels.tolist() == [1]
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


def sizes(source):
    sets = (source.train_set, source.val_set, source.test_set)
    return [0 if samples is None else len(samples) for samples in sets]


def fill(root, layout, splits):
    """Three, two and one images of each of two classes."""
    for split, count in zip(splits, (3, 2, 1), strict=False):
        for name in ("ash", "elm"):
            for number in range(count):
                save(root / layout.format(split=split, name=name) / f"{number}.png")


@pytest.mark.parametrize(
    ("layout", "splits"),
    [
        ("{split}/{name}", ("Training", "Validation", "Testing")),
        ("{split}/{name}", ("TRAIN", "valid", "test")),
        ("{split}/{name}", ("train_set", "dev set", "TestImages")),
        ("archive/trees/{split}/{split}/{name}", ("seg_train", "val2017", "seg_test")),
        ("{name}/{split}", ("train", "val", "test")),
    ],
)
def test_splits_are_known_by_their_usual_names(tmp_path, layout, splits):
    fill(tmp_path, layout, splits)
    source = loaded(tmp_path)
    assert (sizes(source), source.class_names) == ([6, 4, 2], ["ash", "elm"])
    assert sizes(loaded(tmp_path, val=1 / 3)) == [4, 2, 2]


@pytest.mark.parametrize(
    "folders", [("Train", "Test"), ("fit/ash", "fit/elm", "test/ash"), ("ash", "elm", "val/ash")]
)
def test_splits_are_never_taken_for_classes(tmp_path, folders):
    for folder in folders:
        save(tmp_path / folder / "a.png")
    with pytest.raises(InputError, match="split"):
        loaded(tmp_path)


def test_what_is_skipped_is_named(tmp_path):
    for file in ("train/ash/1", "train/elm/1", "test/Ash/1", "val/yew/1", "unlabelled/1"):
        save(tmp_path / f"{file}.png")
    (tmp_path / "train/oak").mkdir()
    (tmp_path / "train/oak/1.heic").write_bytes(b"")
    assert loaded(tmp_path).describe()[1:] == [
        "2 classes: ash (1), elm (1).",
        "Skipped: train/oak/*.heic (1), unlabelled/*.png (1), val/yew/*.png (1).",
    ]


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_gives_what_its_folder_gives(tmp_path, kind):
    fill(tmp_path / "in", "trees/{split}/{name}", ("train", "val", "test"))
    save(tmp_path / "in/__MACOSX/trees/train/oak/a.png")
    archive = shutil.make_archive(tmp_path / "trees", kind, tmp_path / "in")
    assert loaded(archive).fingerprint() == loaded(tmp_path / "in/trees").fingerprint()


def test_an_archive_is_unpacked_into_its_own_folder_only(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("../out.txt", "a/../../out.txt", "/out.txt", "a/in.txt"):
            archive.writestr(name, "")
    (tmp_path / "into").mkdir()
    unpack(tmp_path / "a.zip", tmp_path / "into")
    assert list(tmp_path.rglob("*.txt")) == [tmp_path / "into/a/in.txt"]


@pytest.mark.parametrize(
    ("values", "kind", "greys"),
    [
        ((10, 110, 60), np.uint16, (10, 110, 60)),
        ((0, 4095, 819), np.uint16, (0, 255, 51)),
        ((30_000, 30_100, 30_020), np.uint16, (0, 255, 51)),
        ((257, 51_400, 13_107), np.uint16, (1, 200, 51)),
        ((-1000, 1500, -500), np.int32, (0, 255, 51)),
        ((10, 200, 51), np.float32, (10, 200, 51)),
        ((-1, 1, -0.6), np.float32, (0, 255, 51)),
        ((0, 0.8, 0.2), np.float32, (0, 204, 51)),
    ],
)
def test_deep_pixels_keep_their_contrast_on_one_scale(tmp_path, values, kind, greys):
    for file, value in zip(("train/a", "train/b", "test/a"), values, strict=True):
        save(tmp_path / file / "1.tif", Image.fromarray(np.full((4, 4), value, kind)))
    source = loaded(tmp_path, channels=1)
    inputs = torch.cat([source.train_set.inputs, source.test_set.inputs])
    assert_close(inputs[:, 0, 0, 0], torch.tensor(greys) / 255)
