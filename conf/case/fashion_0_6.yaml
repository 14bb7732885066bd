# @package _global_
defaults:
  - override /data: fashion_mnist

data:
  classes: [0, 6]
constants:  # of the logistic model; any other measures its own
  L: ${tsa_if_logistic:36.65808024}
  w: ${tsa_if_logistic:43.65143648}
eval:
  optimum: ${tsa_if_logistic:0.3505872429}
