# @package _global_
# Itakura, Miyatani and Hosoi: FPFH on 1 cm voxels and discriminant analysis, on LeWoS. Needs data.root.
defaults:
  - override /data: lewos
  - override /split: holdout
  - override /model: lda

features:
  voxel_size: 0.01

refit: true
