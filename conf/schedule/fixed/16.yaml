name: constant
_target_: tsa.schedules.Constant
n: 16
max_batch: null
step_size: null
