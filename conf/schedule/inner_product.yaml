# Bollapragada, Byrd and Nocedal, 2018. See docs/rivals.md.
name: inner_product
_target_: tsa.schedules.InnerProduct
theta: 0.9  # the relative error that is tolerated along the gradient
nu: 5.84  # and across it
window: 10  # steps in the safeguard's mean gradient
gamma: 0.0  # the safeguard is off; 0.38 turns on an approximation of it
n0: 2
max_batch: null
step_size: null  # null is 1/L
