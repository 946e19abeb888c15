_target_: forestseg.noise.IsolatedPoints
voxel: 0.4  # least edge of the voxels that points are counted in
spacings: 4.0  # the edge is at least this many point spacings
min_points: 4  # a voxel is noise if it and the 26 around it hold fewer points
remote_distance: 50.0  # a group this far from all other points ...
remote_share: 0.002  # ... is noise if it holds less than this share of the cloud
