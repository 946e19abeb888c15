_target_: forestseg.measure.volume.VoxelVolume
voxel_size: 0.2  # the only size that Senda et al. name; the volume depends strongly on it
closing_radius: 1  # voxels; fills hollows up to twice as wide
