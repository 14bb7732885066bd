data:
  name: digits
  _target_: tsa.data.digits.Digits
  classes:
  - 3
  - 8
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
optimizer:
  name: sgd
constants:
  L: null
  ell: null
  w: null
  D: null
stop:
  steps: 12
  samples: null
  loss: null
eval:
  every: auto
  at_samples: []
  subset: 2048
  optimum: null
checkpoint:
  seconds: 30.0
  steps: null
plan:
  epsilon: null
  set_size: null
device:
  name: auto
  accelerator: auto
  count: 1
  threads: null
  precision: 32-true
logger:
  name: none
micro_batch: auto
seed: 0
label: null
resume: null
