# @package _global_
defaults:
  - override /data: mnist

data:
  classes: [0, 8]
constants:
  L: 14.33773479
  w: 25.40652392
eval:
  optimum: 0.0619870894
