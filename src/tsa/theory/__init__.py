"""The paper's bounds, and the plan of a run that is not trained. Nothing here imports torch."""
