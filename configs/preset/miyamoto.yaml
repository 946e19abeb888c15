# @package _global_
# Miyamoto, Sunouchi and Takagi: from registered terrestrial scans to the voxel model and its LAI.
defaults:
  - override /kinds: none
  - override /ground: lowest
  - override /leafwood: scan_rules
  - override /stand: miyamoto
