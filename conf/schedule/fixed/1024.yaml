name: constant
_target_: tsa.schedules.Constant
n: 1024
max_batch: null
step_size: null
