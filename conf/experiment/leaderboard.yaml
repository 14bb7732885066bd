# @package _global_
# Every schedule at its defaults, on the logistic problems. Each list can be replaced from the command line.
constants:
  # The cases give L and w, so that the smallest budget is not spent on measuring them.
  D: ${tsa_if_logistic:0.6931471806}
stop:
  steps: null
  samples: ${tsa_default_length:300000}
eval:
  every: 0
  at_samples: [3000, 30000, 300000]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 1,2,3
      case: mnist_0_8,mnist_3_5,mnist_4_9,fashion_0_6
      schedule: tsa_auto,tsa_convex,norm_test,inner_product,cabs,adadamp_32,milestones,fixed/4,fixed/8,fixed/16,fixed/32,fixed/64,fixed/128,fixed/256,fixed/512
