# @package _global_
defaults:
  - override /data: mnist

data:
  classes: [0, 8]
constants:  # of the logistic model; any other measures its own
  L: ${tsa_if_logistic:14.33773479}
  w: ${tsa_if_logistic:25.40652392}
eval:
  optimum: ${tsa_if_logistic:0.0619870894}
