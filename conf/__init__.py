"""Makes the Hydra configs importable, so that an installed command finds them."""
