# @package _global_
# A fully connected network on Fashion-MNIST, with AdamW and a cosine.
defaults:
  - override /data: fashion_mnist
  - override /model: preset/mlp_64
  - override /optimizer: adamw
  - override /lr_schedule: cosine
data: {val: 0.1}
optimizer: {lr: 0.008}
lr_schedule: {warmup: 0.05}
batch_size: 32
stop:
  steps: ${tsa_default_length:1200}
