# @package _global_
# Itakura, Miyatani and Hosoi, "Estimating Tree Structural Parameters via Automatic Tree Segmentation From
# LiDAR Point Cloud Data". docs/methods/papers.md lists the departures.
defaults:
  - override /kinds: none
  - override /noise: none
  - override /ground: smrf
  - override /height: nearest_ground
  - override /segmentation: layer_growth
  - override /dbh: ellipse
  - override /leafwood: lda
  - override /branches: itakura
