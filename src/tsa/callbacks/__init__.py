"""Lightning callbacks: TSABatchCallback, and those that tsa-train puts around it."""
