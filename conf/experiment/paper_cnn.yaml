# @package _global_
# The paper's non-convex experiment: all of MNIST, by its CNN.
defaults:
  - override /data: mnist
  - override /model: cnn
  - override /schedule: tsa_nonconvex

stop:
  steps: ${tsa_default_length:10000}
  samples: ${tsa_default_length:1000000}
  loss: 0.06
