# A decoder-only transformer, for data=text.
name: gpt
_target_: tsa.models.gpt.GPT
width: 64
layers: 2
heads: 4
dropout: 0.0
l2: 0.0
