"""The packaged models, each a LightningModule."""
