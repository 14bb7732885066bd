defaults:
  - /model/mlp@_here_
  - _self_
hidden: [64]
