import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tsa.data.digits import Digits
from tsa.data.image_source import AugmentedImages
from tsa.data.sets import Part, TensorSet

IMAGE = torch.arange(1.0, 1 + 2 * 8 * 9).view(2, 8, 9)
COPIES = TensorSet(IMAGE.expand(300, -1, -1, -1), torch.arange(300))


@pytest.mark.parametrize("images", [COPIES, Part(COPIES, torch.arange(300).numpy())])
@pytest.mark.parametrize(
    ("changes", "shifts", "flips"),
    [(["crop", "flip"], (0, 1, 2), 2), (["crop"], (0, 1, 2), 1), (["flip"], (1,), 2)],
)
def test_a_batch_holds_every_shift_and_mirror_image_and_nothing_else(
    images, changes, shifts, flips
):
    torch.manual_seed(0)
    inputs, labels = next(iter(DataLoader(AugmentedImages(images, changes), 300)))
    padded = functional.pad(IMAGE, [1] * 4)
    crops = [padded[:, top : top + 8, left : left + 9] for top in shifts for left in shifts]
    expected = torch.stack([*crops, *(crop.flip(2) for crop in crops if flips == 2)])
    assert_close(inputs.unique(dim=0), expected.unique(dim=0))
    assert labels.tolist() == list(range(300))


def test_only_the_training_set_is_changed():
    plain, changed = Digits(val=0.1), Digits(val=0.1, augment=True)
    assert plain.fingerprint() != changed.fingerprint()
    assert_close(changed.val_set.inputs, plain.val_set.inputs)
    assert changed.describe() == [*plain.describe(), "Augmented in training: crop."]


def test_an_augmented_run_resumes_with_the_same_bits(workspace):
    words = ("data.augment=true", "schedule=constant", "constants.L=5", "eval.every=0")
    whole = workspace.train(*words, "stop.steps=6")
    resumed = workspace.resume(workspace.train(*words, "stop.steps=3"), "stop.steps=6")
    assert torch.equal(resumed.weights, whole.weights)
