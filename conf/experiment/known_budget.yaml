# @package _global_
# tsa_auto, told its budget, on the logistic problems. Each list can be replaced from the command line.
schedule:
  budget: ${stop.samples}
stop:
  steps: null
eval:
  every: 0

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 1,2,3,4,5
      case: mnist_0_8,mnist_3_5,mnist_4_9,fashion_0_6
      stop.samples: 3000,30000,300000
