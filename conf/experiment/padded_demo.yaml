# @package _global_
# A transformer on the paragraphs of the text in data.path, in padded batches: its recipe as it is,
# and under tsa_recipe, which skips the padding. See scripts/demo.
defaults:
  - override /data: text
  - override /model: preset/gpt_64
  - override /optimizer: adamw
  - override /lr_schedule: cosine
  - override /logger: none
data:
  sample: paragraph
  context: 256
  val: 0.05
  val_tokens: 16384
optimizer: {lr: 0.002, betas: [0.9, 0.99]}
lr_schedule: {warmup: 0.05}
trainer: {gradient_clip_val: 1.0, val_check_interval: 40}
batch_size: 16
stop: {steps: 200}
keep_recipe: true
eval: {every: 0}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      schedule: plain,tsa_recipe
      seed: 1,2,3
