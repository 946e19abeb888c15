_target_: forestseg.measure.branches.skeleton.SkeletonBranches
voxel_size: null  # null is 1.5 times the point spacing, and at least 3 cm
min_length: 0.2  # anything shorter is a spur
max_gap: 0.5  # a branch is followed across gaps this long
max_hollow: 4.0  # stems up to this diameter are filled
