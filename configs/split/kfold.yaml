# Cross-validation by tree.
defaults:
  - holdout
  - _self_
folds: 5
