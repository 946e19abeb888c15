# @package _global_
# A PointNet++ for a GPU and a data set the size of LeWoS; use it with trainer=gpu.
defaults:
  - override /features: none

model:
  head:
    _target_: forestseg.leafwood.heads.pointnet.PointNet
    cells: [0.05, 0.12, 0.3, 0.75]
    channels: [96, 128, 192, 256, 384]
    k: 16
    depth: 2
  smoothing: 1  # neighbours that the probability is averaged over

features:
  voxel_size: 0.02

schedule:
  learning_rate: 0.002
  steps: 500
  patches: 12
  patch_size: 8192
  patience: 20

trainer:
  max_epochs: 100
  gradient_clip_val: 1.0

augment:
  copies: 4
  bare_copies: 1
