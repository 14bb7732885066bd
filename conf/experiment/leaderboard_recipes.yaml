# @package _global_
# Five tuned recipes: each as it is, under tsa_recipe and Seesaw, and at 2 to 16 times its batch.
# docs/measurements.md has a comparison with tuned baselines.
keep_recipe: true
eval:
  every: 0
device:
  threads: 1
trainer:
  val_check_interval: 200

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 1,2,3
      case: recipe/shakespeare_cosine,recipe/wikitext_wsd,recipe/fashion_mlp,recipe/fashion_mlp_long,recipe/mnist_cnn
      schedule: tsa_recipe,seesaw,fixed/32,fixed/64,fixed/128,fixed/256,fixed/512
