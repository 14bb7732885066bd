"""The run folder: its one writer and its one reader. Nothing here imports torch."""
