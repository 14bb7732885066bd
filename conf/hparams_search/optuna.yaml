# @package _global_
# A search by Optuna over the keys that are given as an interval or as choices.
defaults:
  - override /hydra/sweeper: optuna

optimized_metric: val_loss

hydra:
  mode: MULTIRUN
  sweeper:
    direction: ${tsa_direction:${optimized_metric}}
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0  # so that a new launch proposes the finished trials again, and goes on after them
