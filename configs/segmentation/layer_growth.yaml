# Itakura et al.: cluster a layer of trunks and grow the clusters upward.
_target_: forestseg.segmentation.layer_growth.LayerGrowth
voxel_size: 0.05
bottom: 1.0  # the layer of trunks
top: 2.0
distance: 1.0  # of the clustering and of the growth
step: 0.5  # thickness of the layers above
min_points: 500  # counted after thinning to voxel_size
max_crown_diameter: 30.0  # a wider tree is split by the watershed
watershed:  # as in segmentation=watershed
  _target_: forestseg.segmentation.watershed.CanopyWatershed
  cell: 0.5
  smoothing: 0.5
  min_height: 2.0
  min_drop: 0.1
