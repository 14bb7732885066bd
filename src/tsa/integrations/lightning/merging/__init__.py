"""Lets small batches share a forward pass, where a check shows that the gradient stays."""
