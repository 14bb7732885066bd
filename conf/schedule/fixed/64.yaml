name: constant
_target_: tsa.schedules.Constant
n: 64
max_batch: null
step_size: null
