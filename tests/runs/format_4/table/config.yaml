data:
  name: csv
  _target_: tsa.data.table.CSV
  path: firms.csv
  target: margin
  test_path: null
  task: auto
  classes: null
  drop: []
  categorical: []
  missing: []
  separator: null
  decimal: null
  encoding: null
  val: 0.2
  workers: 0
model:
  name: logistic
  _target_: tsa.models.logistic.Logistic
  l2: 0.01
schedule:
  name: tsa_auto
  _target_: tsa.schedules.AutoTSA
  n0: null
  max_batch: null
  step_size: null
  budget: null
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
