# Warm-up, stable, decay: the peak, and at the end a straight line down to the floor.
name: wsd
warmup: 0.0  # the share of the run over which the rate rises from zero
floor: 0.0  # the last rate, over the peak
decay: 0.2  # the share of the run that the fall takes
scale: 1.0  # multiplies the rate, whatever sets it
