# @package _global_
# A cloud of one tree, with or without ground.
defaults:
  - override /kinds: none
  - override /segmentation: single
