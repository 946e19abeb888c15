# Miyamoto et al.: 25 cm² for each leaf voxel and 12.5 cm² for each mixed one.
_target_: forestseg.stand.miyamoto.MiyamotoStand
voxel_size: 0.05
min_points: 3  # a voxel with fewer is noise
leaf_fill: 1.0  # leaf area of a leaf voxel, in voxel faces
mixed_fill: 0.5
cell: 1.0  # of lai.tif and open_space.tif
open_height: 20.0
profile_step: 0.5
stem_heights: [1.3]  # stem_positions.csv lists the stems at each of these heights
stem_voxels: 4  # the fewest touching voxels that make a stem
