# @package _global_
defaults:
  - override /data: mnist

data:
  classes: [4, 9]
constants:  # of the logistic model; any other measures its own
  L: ${tsa_if_logistic:10.57773459}
  w: ${tsa_if_logistic:19.9397182}
eval:
  optimum: ${tsa_if_logistic:0.1785047658}
