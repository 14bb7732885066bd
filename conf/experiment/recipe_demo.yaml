# @package _global_
# A small transformer on the language reference that comes with Python, so nothing is downloaded:
# its recipe as it is, and under tsa_recipe, which merges its batches. See scripts/demo.
defaults:
  - override /data: text
  - override /model: preset/gpt_32
  - override /optimizer: adamw
  - override /lr_schedule: cosine
  - override /logger: none
data:
  path: ${tsa_module_file:pydoc_data.topics}
  context: 8
  val: 0.05
  val_tokens: 32768
optimizer: {lr: 0.006, betas: [0.9, 0.99]}
lr_schedule: {warmup: 0.05}
trainer: {gradient_clip_val: 1.0, val_check_interval: 200}
batch_size: 32
stop: {steps: 2000}
keep_recipe: true
eval: {every: 0}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      schedule: plain,tsa_recipe
      seed: 1,2,3
