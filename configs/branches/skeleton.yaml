# These keys trace the skeleton of the cylinders too.
_target_: forestseg.measure.branches.skeleton.SkeletonBranches
voxel_size: null  # null is 1.25 times the point spacing, and at least 1 cm
min_length: 0.2  # anything shorter is a spur
max_gap: 0.5  # a branch is followed across gaps this long
max_hollow: 4.0  # the greatest diameter that is fitted
