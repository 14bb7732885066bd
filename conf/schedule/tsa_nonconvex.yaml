# The paper's Algorithm 2, as in its CNN experiment.
name: tsa_nonconvex
_target_: tsa.schedules.NonConvexTSA
variant: prior  # post or prior
growth: multiply  # add takes n to n + beta, and multiply to m n
beta: 5
m: 2
n0: 1
max_batch: null
step_size: null  # null is 1/L
estimate: null  # of a network's L: single_samples or first_weights. See docs/method.md
