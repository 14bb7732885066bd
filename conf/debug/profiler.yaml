# @package _global_
# Prints where the time of 100 steps went.
defaults:
  - override /logger: none

stop:
  steps: 100
trainer:
  profiler: simple
