# TSA's criterion with Q1 and Q2 measured while training. There is nothing to tune.
name: tsa_auto
_target_: tsa.schedules.AutoTSA
n0: null
max_batch: null
step_size: null # null lets the rule find it and adapt it; a number is kept fixed
budget: null # the samples that the run will use, if known: it then ends by removing noise
