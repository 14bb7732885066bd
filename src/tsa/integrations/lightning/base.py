"""A Callback base that the Trainers of both of Lightning's packages accept."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

import pytorch_lightning

if TYPE_CHECKING or find_spec("lightning") is None:
    Callback = pytorch_lightning.Callback
else:
    import lightning.pytorch

    class Callback(pytorch_lightning.Callback, lightning.pytorch.Callback):
        """Each package checks callbacks against its own copy of the class."""
