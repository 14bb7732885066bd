name: constant
_target_: tsa.schedules.Constant
n: 128
max_batch: null
step_size: null
