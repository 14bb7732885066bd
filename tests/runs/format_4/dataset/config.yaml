data:
  _target_: tsa.data.own.OwnDataset
  train:
    _target_: points.Points
    size: 1100
  test:
    _target_: points.Points
    size: 1150
    start: 1100
model:
  name: mlp
  _target_: tsa.models.mlp.MLP
  hidden:
  - 4
  l2: 0.0
schedule:
  name: constant
  _target_: tsa.schedules.Constant
  n: 8
  max_batch: null
  step_size: null
  estimate: null
optimizer:
  name: sgd
constants:
  L: null
  ell: null
  w: null
  D: null
stop:
  steps: 6
  samples: null
  loss: null
  epochs: null
  patience: null
eval:
  every: auto
  at_samples: []
  subset: 2048
  optimum: null
checkpoint:
  seconds: 30.0
  steps: null
  monitor: null
  mode: null
plan:
  epsilon: null
  set_size: null
device:
  name: auto
  accelerator: auto
  count: 1
  threads: null
  precision: 32-true
  deterministic: false
logger:
  name: none
micro_batch: auto
seed: 0
label: null
resume: null
optimized_metric: objective
batch_size: null
keep_recipe: false
lr_schedule:
  name: constant
  warmup: 0.0
  floor: 0.0
  decay: 0.2
  milestones:
  - 0.5
  - 0.75
  factor: 0.1
  scale: 1.0
trainer: {}
callbacks: {}
metrics: {}
