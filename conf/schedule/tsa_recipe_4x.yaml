# @package _global_
# tsa_recipe on steps of four micro-batches, so that it can start small.
defaults:
  - tsa_recipe@schedule
  - _self_
trainer:
  accumulate_grad_batches: 4
