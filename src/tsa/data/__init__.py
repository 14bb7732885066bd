"""One LightningDataModule a source."""
