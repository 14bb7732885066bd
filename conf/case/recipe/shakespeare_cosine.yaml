# @package _global_
# A transformer on the plays, with AdamW and a cosine.
defaults:
  - override /data: text
  - override /model: preset/gpt_32
  - override /optimizer: adamw
  - override /lr_schedule: cosine
data:
  path: ${oc.env:TSA_DATA_DIR}/text/tinyshakespeare.txt
  context: 8
  val: 0.05
  val_tokens: 32768
optimizer: {lr: 0.004, betas: [0.9, 0.99]}
lr_schedule: {warmup: 0.05}
trainer: {gradient_clip_val: 1.0}
batch_size: 32
stop:
  steps: ${tsa_default_length:1350}
