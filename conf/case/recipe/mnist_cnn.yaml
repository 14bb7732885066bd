# @package _global_
# A convolutional network with BatchNorm on MNIST, with momentum and a cosine.
defaults:
  - override /data: mnist
  - override /model: preset/cnn_batch_norm
  - override /optimizer: momentum
  - override /lr_schedule: cosine
data: {val: 0.1}
optimizer: {lr: 0.08, weight_decay: 0.0005}
lr_schedule: {warmup: 0.05}
batch_size: 32
stop:
  steps: ${tsa_default_length:1200}
