# Train on every tree.
defaults:
  - holdout
  - _self_
test: 0.0
validation: 0.0
