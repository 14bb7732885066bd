# Byrd, Chin, Nocedal and Wu, 2012. See docs/rivals.md.
name: norm_test
_target_: tsa.schedules.NormTest
theta: 0.9  # the gradient's error that is tolerated, relative to its length
n0: 2
max_batch: null
step_size: null  # null is 1/L
