"""Thin adapters from a trainer to `tsa.optim` and `tsa.batching`."""
