# @package _global_
# The paper's convex experiment: MNIST 0 against 8, by logistic regression.
defaults:
  - override /data: mnist
  - override /model: logistic
  - override /schedule: tsa_convex

data:
  classes: [0, 8]
stop:
  steps: ${tsa_default_length:1500}
  loss: 0.063
