# The settings of `forestseg evaluate` without a cloud: a leaf/wood model on labelled trees.
defaults:
  - _self_
  - data: lewos
  - split: holdout
  - trainer: default
  - leafwood: default

subset: all  # or test: only the trees that `split` holds out
