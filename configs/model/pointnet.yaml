# @package _global_
# A PointNet++ small enough to train on a CPU.
defaults:
  - override /features: none

model:
  head:
    _target_: forestseg.leafwood.heads.pointnet.PointNet
    cells: [0.12, 0.3, 0.75]
    channels: [32, 48, 64, 64]
    k: 10
    depth: 1
  smoothing: 1  # neighbours that the probability is averaged over

schedule:
  patches: 5
  patch_size: 512

augment:
  copies: 4
