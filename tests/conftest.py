import gc
import os
import sys
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)
for name in ("WANDB_API_KEY", "HYDRA_FULL_ERROR"):
    os.environ.pop(name, None)

# Programs that tests start. Looking for doctests would import them.
collect_ignore = ["pretend_device.py", "two_processes.py"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    # Archives hold the time of day, and all workers must name a test alike.
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def data_dir():
    folder = Path(os.environ.get("TSA_DATA_DIR", "/nowhere"))
    if not (folder / "MNIST").is_dir():
        pytest.skip("TSA_DATA_DIR does not name a folder with MNIST, FashionMNIST and libsvm")
    return folder.resolve()


@pytest.fixture
def tidy(monkeypatch):
    """Undo what the Hugging Face Trainer leaves in the process."""
    from accelerate.state import AcceleratorState, GradientState

    # Each `train` begins with a full collection, which takes longer than these runs do.
    monkeypatch.setattr(gc, "collect", lambda *_: 0)
    with mock.patch.dict(os.environ):
        yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """A new user's working folder, with the commands run in this process."""
    from commands import Workspace

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield Workspace(tmp_path)
    for name, module in list(sys.modules.items()):
        # A folder with no __init__.py has a path and no file.
        if str(tmp_path) in f"{vars(module).get('__file__')} {vars(module).get('__path__')}":
            del sys.modules[name]
