# The settings of `forestseg train`. Each task has its own in task/.
defaults:
  - _self_
  - split: holdout
  - trainer: default
  - task: leafwood
  - experiment: null
  - sweep: null

seed: 0
init: null  # a shipped model's name or a checkpoint to fine-tune; it brings its own features and network
resume: null  # the folder of a run to continue; its config.yaml is trusted as a script would be
