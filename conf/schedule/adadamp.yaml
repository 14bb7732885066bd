# arXiv 1910.08222. See docs/rivals.md.
name: adadamp
_target_: tsa.schedules.AdaDamp
loss: running  # or exact: the whole set's, charged as probe samples
optimum: 0.0
dwell: 20  # steps between changes
decay: 0.95  # of the running mean
n0: 1  # the library's default; its author's experiments start at 32 to 128
max_batch: null
step_size: null  # null is 1/L
