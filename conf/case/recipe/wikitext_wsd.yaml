# @package _global_
# A transformer on Wikipedia, with AdamW, a steady rate and a decay at the end.
defaults:
  - override /data: text
  - override /model: preset/gpt_32
  - override /optimizer: adamw
  - override /lr_schedule: wsd
data:
  path: ${oc.env:TSA_DATA_DIR}/text/wikitext2-test.txt
  context: 8
  val: 0.05
  val_tokens: 32768
optimizer: {lr: 0.004, betas: [0.9, 0.95]}
lr_schedule: {warmup: 0.05}
trainer: {gradient_clip_val: 1.0}
batch_size: 32
stop:
  steps: ${tsa_default_length:1500}
