# The presets' sizes are options of this group, so that model=NAME replaces them whole.
defaults:
  - /model/gpt@_here_
  - _self_
width: 32
layers: 1
heads: 2
