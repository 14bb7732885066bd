"""Fine-tunes MiniLM to tell which library's documentation a sentence is from.

    pip install ".[transformers]"
    python examples/classify_sentences.py --plain
    python examples/classify_sentences.py

The model (90 MB) is downloaded from Hugging Face. The sentences are from the docstrings of six
libraries that are installed with tsa. The plain run takes 3 minutes on one core.
"""

import argparse
import random
import re
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import transformers

from tsa.integrations.transformers import TSATrainer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LIBRARIES = ["matplotlib", "numpy", "pandas", "scipy", "sklearn", "torch"]
TRAINING_SENTENCES, VALIDATION_SENTENCES = 3600, 1200


def sentences_of(library: str) -> list[str]:
    found = set()
    for path in Path(find_spec(library).origin).parent.rglob("*.py"):
        if "tests" not in path.parts:
            for docstring in path.read_text("utf-8", errors="replace").split('"""')[1::2]:
                for paragraph in re.split(r"\n\s*\n", docstring):
                    found.update(re.split(r"(?<=\.) (?=[A-Z])", " ".join(paragraph.split())))
    return sorted(each for each in found if re.fullmatch(r"[A-Z][\w ,'()`-]{15,}\.", each))


def labelled(tokenizer: transformers.PreTrainedTokenizerBase) -> list[dict]:
    """As many sentences of each library, in an order that no seed changes."""
    draw, count = random.Random(0), (TRAINING_SENTENCES + VALIDATION_SENTENCES) // len(LIBRARIES)
    rows = [
        {**tokenizer(sentence, truncation=True, max_length=128), "labels": label}
        for label, library in enumerate(LIBRARIES)
        for sentence in draw.sample(sentences_of(library), count)
    ]
    return draw.sample(rows, len(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plain", action="store_true", help="use transformers.Trainer")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--lr", type=float, default=2e-4, help="the default is the plain run's best"
    )
    options = parser.parse_args()

    transformers.logging.set_verbosity_error()
    transformers.set_seed(options.seed)
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        MODEL, num_labels=len(LIBRARIES)
    )
    rows = labelled(tokenizer)
    held_out = sorted(rows[TRAINING_SENTENCES:], key=lambda row: len(row["input_ids"]))
    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=16,
            per_device_eval_batch_size=40,
            num_train_epochs=1,
            learning_rate=options.lr,
            warmup_steps=20,
            weight_decay=0.01,
            seed=options.seed,
            logging_steps=25,
            save_strategy="no",
            disable_tqdm=True,
            dataloader_pin_memory=False,
        )
        trainer = (transformers.Trainer if options.plain else TSATrainer)(
            model=model,
            args=args,
            train_dataset=rows[:TRAINING_SENTENCES],
            eval_dataset=held_out,
            processing_class=tokenizer,
        )
        started, cpu_started = time.perf_counter(), time.process_time()
        trainer.train()
        seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
        loss = trainer.evaluate()["eval_loss"]
    print(
        f"{type(trainer).__name__}: {seconds:.0f} s of training ({cpu_seconds:.0f} s of CPU), "
        f"validation loss {loss:.4f}"
    )


if __name__ == "__main__":
    main()
