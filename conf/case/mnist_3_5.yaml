# @package _global_
defaults:
  - override /data: mnist

data:
  classes: [3, 5]
constants:  # of the logistic model; any other measures its own
  L: ${tsa_if_logistic:11.30611528}
  w: ${tsa_if_logistic:21.85864316}
eval:
  optimum: ${tsa_if_logistic:0.1810825927}
