# @package _global_
# Senda, Shigeta, Guo and Kawahara, "Individual Segmentation of Point Cloud Utilizing Tree Form for Analyzing
# 3D Structure of Trees". docs/methods/papers.md lists the departures. The numbers that the paper fitted to
# its own trees are derived from the cloud (see tuning/); preset=senda_published has them as printed.
defaults:
  - override /kinds: none
  - override /noise: none
  - override /ground: normals
  - override /segmentation: trunk_paths
  - override /leafwood: none
  - override /volume: voxels
