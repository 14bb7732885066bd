"""What a model and its data tell: L, ell, w, D, gradient statistics, the objective."""
