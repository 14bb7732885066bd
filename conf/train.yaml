# docs/config.md describes every key.
defaults:
  - _self_
  - data: digits
  - model: logistic
  - schedule: tsa_auto
  - optimizer: sgd
  - lr_schedule: constant
  - device: auto
  - logger: wandb
  - metrics: null
  - experiment: null
  - case: null
  - debug: null
  - hparams_search: null
  - override hydra/job_logging: none

constants:  # null: measure it, if the schedule needs it
  L: null
  ell: null
  w: null
  D: null

stop:  # the first that holds ends the run; null turns one off
  steps: ${tsa_default_length:2000}  # updates, or a recipe's steps; null if you give another length
  samples: null
  loss: null
  epochs: null
  patience: null  # validations without a new best

eval:
  every: auto  # steps between whole-set objectives; 0 for the last step only
  at_samples: []  # sample budgets at which it is computed too
  subset: 2048  # samples that draw the curve where the whole set is slow
  optimum: null  # if known, reports show the gap to it

checkpoint:  # how often, besides the last step
  seconds: 30
  steps: null
  monitor: null  # what best.ckpt and stop.patience go by; null is the validation loss
  mode: null  # min or max; null goes by the name

plan:  # for tsa-plan only
  epsilon: null
  set_size: null

trainer: {}  # for Lightning's Trainer, as in +trainer.gradient_clip_val=1
metrics: {}  # as in +metrics.f1._target_=torchmetrics.classification.MulticlassF1Score
callbacks: {}  # as in +callbacks.rates._target_=lightning.pytorch.callbacks.LearningRateMonitor

batch_size: null  # the recipe's; null is a DataModule's own, or else 32
keep_recipe: false  # tsa_recipe and seesaw always do
micro_batch: auto  # auto also skips the padding
seed: 0
label: null  # names the run's row in reports
resume: null  # a run folder; or auto, for the one in hydra.run.dir if there is one
optimized_metric: objective  # what a job gives back to a search

hydra:
  # Hydra would write these before the folder is known to be free. config.yaml takes their place.
  output_subdir: null
  job:
    name: tsa
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${tsa_job_folder:}
  callbacks:
    sweep:
      _target_: tsa.launch.sweep.SweepCallback
  help:
    template: |
      tsa-train [-m] [key=value ...]   train once, or sweep over comma-separated values with -m
      tsa-plan [key=value ...]         list a schedule's stages, samples and bound, with no training

      For example:
        tsa-train data=mnist model=cnn stop.loss=0.06
        tsa-train -m schedule=tsa_auto,tsa_convex seed=1,2,3
        tsa-train resume=outputs/first stop.steps=4000
        tsa-plan constants.L=10 constants.ell=0.5 constants.w=3 constants.D=7 plan.epsilon=0.01

      Groups (choose with group=option, and add your own with --config-dir):
      $APP_CONFIG_GROUPS
      Keys (set with key=value):
      $CONFIG
      hydra.run.dir=FOLDER names the run folder. --hydra-help lists Hydra's own flags.
