# @package _global_
# A convolutional network with BatchNorm on MNIST, with momentum and a cosine.
defaults:
  - override /data: mnist
  - override /model: cnn
  - override /optimizer: momentum
  - override /lr_schedule: cosine
data: {val: 0.1}
model: {filters: [8, 16], batch_norm: true}
optimizer: {lr: 0.08, weight_decay: 0.0005}
lr_schedule: {warmup: 0.05}
batch_size: 32
stop:
  steps: ${tsa_default_length:1200}
