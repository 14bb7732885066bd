"""The packaged data sources, each a LightningDataModule."""
