defaults:
  - /model/gpt@_here_
  - _self_
width: 64
layers: 2
heads: 2
