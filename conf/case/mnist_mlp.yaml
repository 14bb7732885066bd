# @package _global_
defaults:
  - override /data: mnist
  - override /model: mlp
