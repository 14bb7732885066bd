"""The adapter to Hugging Face's Trainer."""

from importlib.util import find_spec

if missing := [name for name in ("transformers", "accelerate") if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f"TSATrainer needs {' and '.join(missing)}. Install the extra tsa[transformers]: in "
        'tsa\'s folder, pip install ".[transformers]".',
        name=missing[0],
    )

from tsa.integrations.transformers.trainer import TSATrainer, TSATrainerMixin

__all__ = ["TSATrainer", "TSATrainerMixin"]
