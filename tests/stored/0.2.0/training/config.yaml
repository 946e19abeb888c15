format_version: 1
seed: 0
init: null
resume: null
split:
  _target_: forestseg.training.splits.Split
  by: tree
  test: 0.0
  validation: 0.0
  folds: null
  fold: null
  seed: 0
trainer:
  accelerator: auto
  devices: 1
  strategy: auto
  precision: 32-true
  max_epochs: 1
  gradient_clip_val: null
  log_every_n_steps: 20
  enable_progress_bar: false
task: leafwood
refit: false
schedule:
  _target_: forestseg.training.schedule.Schedule
  learning_rate: 0.006
  weight_decay: 0.05
  steps: 30
  patches: 2
  patch_size: 256
  patience: null
augment:
  _target_: forestseg.training.augment.Augment
  copies: 0
  bare_copies: 0
  bare_share: 0.12
  tilt_deg: 8.0
  scale:
  - 0.6
  - 1.6
  keep:
  - 0.25
  - 1.0
  even: 0.33
  even_spacing:
  - 0.03
  - 0.12
  leaf_keep:
  - 0.6
  - 1.0
  holes: 0.15
  noise: 0.008
  fade: 0.4
simulated:
  _target_: forestseg.training.simulated.Simulated
  trees: 0
  bare_trees: 0
  spacing:
  - 0.02
  - 0.15
  share: 0.12
data:
  _target_: forestseg.training.data.FilesData
  root: tree.laz
  pattern: null
  label_field: ref_wood
  wood_value: 1
  leaf_value: null
  cache: cache
  workers: 0
  read:
    unit: null
    up: null
    encoding: null
    delimiter: null
    decimal: null
    columns: null
    scanner: null
    intensity_range: null
features:
  _target_: forestseg.leafwood.features.feature_set.FeatureSet
  voxel_size: 0.04
  shape:
    _target_: forestseg.leafwood.features.shape.Shape
    neighbours:
    - 6
    - 16
    contractions:
    - 2
    cells:
    - 0.2
  paths:
    _target_: forestseg.leafwood.features.paths.Paths
    k: 8
    reaches:
    - 1.0
model:
  head:
    _target_: forestseg.leafwood.heads.graphnet.GraphNet
    channels: 8
    rounds:
    - 6
  smoothing: 1
