# @package _global_
# Every schedule at its defaults, on the networks, for one pass over the data, with no constant given.
stop:
  steps: null
  samples: ${tsa_default_length:60000}
eval:
  every: 0
  at_samples: [60000]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 1,2,3
      case: mnist_mlp,fashion_mlp,fashion_mlp_adamw,mnist_cnn,fashion_cnn
      schedule: tsa_auto,tsa_nonconvex,norm_test,inner_product,cabs,adadamp_32,milestones,fixed/4,fixed/8,fixed/16,fixed/32,fixed/64,fixed/128,fixed/256,fixed/512
