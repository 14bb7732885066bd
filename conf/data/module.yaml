# The loaders that the LightningModule has itself: its train_dataloader and so on.
name: module
_target_: tsa.training.own_datamodule.OwnDataModule
