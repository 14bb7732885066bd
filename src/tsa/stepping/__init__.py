"""One update from several forward passes, in plain torch. Nothing here imports Lightning."""
