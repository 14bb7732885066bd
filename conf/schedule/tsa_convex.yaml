# The paper's Algorithm 1, as in its convex experiment.
name: tsa_convex
_target_: tsa.schedules.ConvexTSA
variant: post  # post or prior
growth: add  # add takes n to n + beta, and multiply to m n
beta: 5
m: 2
n0: 1
max_batch: null
step_size: null  # null is 1/L
