# @package _global_
# The recipe as it is: one batch size, with no unpadding and no merging.
defaults:
  - constant@schedule
  - _self_
keep_recipe: true
micro_batch: null
