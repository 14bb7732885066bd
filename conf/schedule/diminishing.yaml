# A fixed batch, and a step size that falls as hold/k from step k = hold.
name: diminishing
_target_: tsa.schedules.Diminishing
n: 1
hold: 100
max_batch: null
step_size: null  # null is 1/L
estimate: null  # of a network's L: single_samples or first_weights. See docs/method.md
