name: constant
_target_: tsa.schedules.Constant
n: 4
max_batch: null
step_size: null
