"""The adapter to TRL's `SFTTrainer`."""

from importlib.util import find_spec

if find_spec("trl") is None:
    raise ModuleNotFoundError(
        'TSASFTTrainer needs trl. Install the extra tsa[trl], as in pip install ".[trl]".',
        name="trl",
    )

from trl import SFTTrainer

from tsa.integrations.transformers import TSATrainerMixin

__all__ = ["TSASFTTrainer"]


class TSASFTTrainer(TSATrainerMixin, SFTTrainer):
    """TRL's `SFTTrainer` with `TSATrainerMixin`. It takes the arguments of both."""
