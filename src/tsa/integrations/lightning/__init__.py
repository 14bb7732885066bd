"""TSABatchCallback, for both of Lightning's packages."""
