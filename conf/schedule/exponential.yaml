# The batch grows m times at every step, until it is the whole training set.
name: exponential
_target_: tsa.schedules.Exponential
n0: 1
m: 2
max_batch: null
step_size: null  # null is 1/L
estimate: null  # of a network's L: single_samples or first_weights. See docs/method.md
