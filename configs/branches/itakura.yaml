_target_: forestseg.measure.branches.itakura.ItakuraBranches
voxel_size: null  # the paper gives none; null is twice the point spacing, and at least 3 cm
crown_share: 0.4
fork_neighbours: 3  # the voxel counts itself
