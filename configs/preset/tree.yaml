# @package _global_
# A cloud of one tree, with or without ground.
defaults:
  - override /segmentation: single
