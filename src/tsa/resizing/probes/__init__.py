"""Runs the user's model outside training, to measure L, ell, w and D or to check its loss."""
