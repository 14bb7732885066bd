# adadamp, from the least first batch of its author's experiments.
defaults:
  - adadamp
  - _self_

n0: 32
