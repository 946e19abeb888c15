_target_: forestseg.stand.voxels.VoxelStand
min_points: 1
