"""The paper's way: a loader that is rebuilt to give batches of any size, in micro-batches."""
