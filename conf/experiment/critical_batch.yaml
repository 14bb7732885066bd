# @package _global_
# Fixed batch sizes and adaptive schedules, each at several rates, from which tsa-report finds the
# critical batch size. Each list can be replaced from the command line. See docs/critical-batch.md.
defaults:
  - override /logger: none
stop:  # stop.loss also ends each run at that target
  steps: ${tsa_default_length:2000}
  samples: ${tsa_default_length:300000}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 1,2,3
      schedule: fixed/1,fixed/4,fixed/16,fixed/64,fixed/256,fixed/1024,tsa_auto,tsa_recipe_4x
      lr_schedule.scale: 0.0625,0.125,0.25,0.5,1,2,4,8,16,32
