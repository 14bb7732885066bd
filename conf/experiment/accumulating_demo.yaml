# @package _global_
# recipe_demo's transformer in a short run that accumulates eight micro-batches: as it is, and under
# tsa_recipe, which starts small. See scripts/demo.
defaults:
  - recipe_demo
  - _self_
data: {context: 16}
optimizer: {lr: 0.012}
trainer: {accumulate_grad_batches: 8, val_check_interval: 160}
batch_size: 256
stop: {steps: 120}
