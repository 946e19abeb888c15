# The settings of `forestseg evaluate task=kinds` and `task=crowns`: a network on labelled or simulated plots.
defaults:
  - _self_
  - split: holdout
  - trainer: default
  - task: kinds

checkpoint: ${task}  # the shipped weights, or the folder of a run
subset: all  # or test: only the plots that `split` holds out
