# @package _global_
# recipe_demo's transformer in a short run that accumulates four micro-batches: as it is, and under
# tsa_recipe, which starts small. See scripts/demo.
defaults:
  - recipe_demo
  - _self_
data: {context: 16}
trainer: {accumulate_grad_batches: 4, val_check_interval: 40}
batch_size: 128
stop: {steps: 150}
