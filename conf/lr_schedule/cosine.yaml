# Half a cosine wave, from the peak down to the floor.
name: cosine
warmup: 0.0  # the share of the run over which the rate rises from zero
floor: 0.0  # the last rate, over the peak
scale: 1.0  # multiplies the rate, whatever sets it
