# @package _global_
# Leaf and wood, from single trees. A model picks its usual features and recipe; any of them can be overridden.
defaults:
  - _self_
  - /data: lewos
  - /features: geometry
  - /model: default

task: leafwood
refit: false  # after validation, fit again on the training and validation parts together

# Networks only.
schedule:
  _target_: forestseg.training.schedule.Schedule
  learning_rate: 0.006
  weight_decay: 0.05
  steps: 100  # an epoch
  patches: 12  # a step
  patch_size: 256  # voxels
  patience: null  # epochs without a better validation mIoU before stopping

augment:
  _target_: forestseg.training.augment.Augment
  copies: 0  # of each training tree, with leaves
  bare_copies: 0  # and with its leaves removed
  bare_share: 0.12  # weight of all trees without leaves
  tilt_deg: 8.0
  scale: [0.6, 1.6]
  keep: [0.25, 1.0]  # share of the points left by random thinning
  even: 0.33  # chance of thinning to an even spacing instead
  even_spacing: [0.03, 0.12]
  leaf_keep: [0.6, 1.0]
  holes: 0.15  # the largest share that is cut out, as by occlusion
  noise: 0.008
  fade: 0.0  # chance of thinning more and more towards the top, as a scan from below does

simulated:
  _target_: forestseg.training.simulated.Simulated
  trees: 0
  bare_trees: 0
  spacing: [0.02, 0.15]
  share: 0.12  # weight of all simulated trees
