# @package _global_
defaults:
  - override /data: fashion_mnist

data:
  classes: [0, 6]
constants:
  L: 36.65808024
  w: 43.65143648
eval:
  optimum: 0.3505872429
