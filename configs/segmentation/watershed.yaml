# The baseline of Itakura et al.: basins of the canopy height image.
_target_: forestseg.segmentation.watershed.CanopyWatershed
cell: 0.5
smoothing: 0.5  # standard deviation
min_height: 2.0  # a lower canopy is no tree
min_drop: 0.1  # a peak must stand more than this above the pass to a higher one
