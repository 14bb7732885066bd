# wandb sweep examples/wandb_sweep.yaml, and then on each machine: wandb agent --forward-signals ID
method: bayes
metric: {name: val_loss, goal: minimize}
run_cap: 20
parameters:
  optimizer:
    values: [adamw, momentum]
  optimizer.lr: {distribution: log_uniform_values, min: 0.0001, max: 0.1}
  model.hidden:
    values: [[128], [64, 64]]
  schedule.max_batch:
    values: [null, 256]
command:
  - tsa-train
  - model=mlp
  - schedule=tsa_recipe
  - data.val=0.1
  - stop.epochs=5
  # A pre-empted run comes back under the same id, and goes on from its checkpoint.
  - resume=auto
  - hydra.run.dir=outputs/${oc.env:WANDB_SWEEP_ID}/${oc.env:WANDB_RUN_ID}
  - ${args_no_hyphens}
