# @package _global_
# Senda, Shigeta, Guo and Kawahara, "Individual Segmentation of Point Cloud Utilizing Tree Form for Analyzing
# 3D Structure of Trees". docs/papers.md lists the departures.
defaults:
  - override /noise: none
  - override /ground: normals
  - override /segmentation: trunk_paths
  - override /leafwood: none
  - override /volume: voxels
