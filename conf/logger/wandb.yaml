name: wandb
mode: auto  # online if logged in, or else offline; or online, or offline
project: null  # null is $WANDB_PROJECT, or else tsa
entity: null
group: null  # null is the sweep's name
tags: []
_target_: null  # a Lightning logger's class, to use that instead
