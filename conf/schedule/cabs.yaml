# Balles, Romero and Hennig, 2017. See docs/rivals.md.
name: cabs
_target_: tsa.schedules.CABS
decay: 0.95  # of the moving means
min_batch: 16
n0: 16
max_batch: 2048
step_size: null  # null is 1/L
