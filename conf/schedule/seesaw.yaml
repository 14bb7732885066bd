# Keeps the recipe, and grows the batch by the factor by which the learning rate has fallen.
name: seesaw
_target_: tsa.schedules.Seesaw
max_batch: null
step_size: null  # the recipe's peak learning rate
