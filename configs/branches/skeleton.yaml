_target_: forestseg.measure.branches.skeleton.SkeletonBranches
voxel_size: null  # null is twice the point spacing, and at least 3 cm
min_length: 0.25  # anything shorter is a spur
max_gap: 0.5  # a branch is followed across gaps this long
max_hollow: 4.0  # stems up to this diameter are filled
