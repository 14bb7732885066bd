# Writes to tensorboard/ in the run folder. It needs: pip install tensorboard
name: tensorboard
_target_: pytorch_lightning.loggers.TensorBoardLogger
version: ""  # no numbered subfolder, so that a resumed run goes on with its curves
default_hp_metric: false
