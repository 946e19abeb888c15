# The top of a conifer is often a single return from the air, so only points far from all others go.
voxel: 2.0
min_points: 3
