# Keeps the recipe (batch_size, optimizer, lr_schedule, length), and lets the batch follow the noise.
name: tsa_recipe
_target_: tsa.schedules.RecipeTSA
haste: 1.0  # more spends more loss to save time; 0 is the recipe itself
min_batch: null  # null is one micro-batch, under +trainer.accumulate_grad_batches
max_batch: null
cooldown: 0.3  # the last part of the run, where the batch grows if the rate has not decayed
step_size: null  # the recipe's peak learning rate
