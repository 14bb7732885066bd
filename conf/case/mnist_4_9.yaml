# @package _global_
defaults:
  - override /data: mnist

data:
  classes: [4, 9]
constants:
  L: 10.57773459
  w: 19.9397182
eval:
  optimum: 0.1785047658
