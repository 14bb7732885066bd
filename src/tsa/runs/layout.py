"""The names in a run folder. docs/run-folder.md describes what each file holds."""

FORMAT = 1

CONFIG = "config.yaml"
METRICS = "metrics.csv"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoints/last.ckpt"
BEST_CHECKPOINT = "checkpoints/best.ckpt"
OWN_CHECKPOINTS = "checkpoints/own"
CURVES = "curves.png"
ERROR = "error.txt"
WANDB_ID = "wandb-id.txt"
LOCK = ".lock"
OWN_FILES = "own-files.json"
DATA_DIGEST = "data-digest.txt"
OUTDATED = ".outdated"

REQUIRED_COLUMNS = ("step", "batch_size", "step_size", "samples", "loss", "objective", "seconds")
COLUMNS = (*REQUIRED_COLUMNS, "probe_samples", "objective_subset", "accuracy")
SCORES = ("val_loss", "val_accuracy", "test_loss", "test_accuracy")

STATUSES = ("reached", "budget", "diverged", "interrupted")
