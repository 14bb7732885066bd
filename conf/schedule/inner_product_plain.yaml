# inner_product without its safeguard.
defaults:
  - inner_product
  - _self_

gamma: 0
