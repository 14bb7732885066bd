# @package _global_
defaults:
  - override /data: mnist

data:
  classes: [3, 5]
constants:
  L: 11.30611528
  w: 21.85864316
eval:
  optimum: 0.1810825927
