# @package _global_
defaults:
  - override /data: fashion_mnist
  - override /model: mlp
