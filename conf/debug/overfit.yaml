# @package _global_
# The same three batches again and again: a sound model takes their loss to about zero.
defaults:
  - override /schedule: constant
  - override /logger: none

keep_recipe: true
stop:
  steps: 300
trainer:
  overfit_batches: 3
