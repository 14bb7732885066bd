# The learning rate stays at its peak.
name: constant
warmup: 0.0  # the share of the run over which the rate rises from zero
scale: 1.0  # multiplies the rate, whatever sets it
