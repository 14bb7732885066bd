# Plain SGD.
name: constant
_target_: tsa.schedules.Constant
n: null  # null is batch_size, or else 32
max_batch: null
step_size: null  # null is 1/L
estimate: null  # of a network's L: single_samples or first_weights. See docs/method.md
