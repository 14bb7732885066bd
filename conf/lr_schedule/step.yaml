# The rate is cut at each milestone.
name: step
warmup: 0.0  # the share of the run over which the rate rises from zero
milestones: [0.5, 0.75]  # shares of the run
factor: 0.1
scale: 1.0  # multiplies the rate, whatever sets it
