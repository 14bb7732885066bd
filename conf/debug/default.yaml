# @package _global_
# A few steps with every part of a run, on the CPU. A NaN is traced to the operation that made it.
defaults:
  - override /device: cpu
  - override /logger: none

stop:
  steps: 6
trainer:
  detect_anomaly: true
  num_sanity_val_steps: 2
  limit_train_batches: 3
  limit_val_batches: 2
  limit_test_batches: 2
