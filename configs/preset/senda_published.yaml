# @package _global_
# preset=senda with the numbers as printed, which suit leafless trees whose trunks are clear for 2 m.
defaults:
  - override /kinds: none
  - override /noise: none
  - override /ground: normals
  - override /segmentation: trunk_paths
  - override /leafwood: none
  - override /volume: voxels
