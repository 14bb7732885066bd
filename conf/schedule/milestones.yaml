# A table written beforehand. See docs/rivals.md.
name: milestones
_target_: tsa.schedules.Milestones
table: [[0, 16], [10000, 64], [100000, 256]]  # [samples used, batch size from then on]
ramp: false  # true moves in a straight line from row to row
max_batch: null
step_size: null  # null is 1/L
