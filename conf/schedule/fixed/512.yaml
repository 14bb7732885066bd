name: constant
_target_: tsa.schedules.Constant
n: 512
max_batch: null
step_size: null
