# The schedule sets the batch size alone.
name: momentum
_target_: torch.optim.SGD
lr: 0.01
momentum: 0.9
