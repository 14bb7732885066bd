defaults:
  - /model/cnn@_here_
  - _self_
filters: [8, 16]
batch_norm: true
