# Senda et al.: ground is where the normal is near vertical.
_target_: forestseg.ground.normals.NormalsGround
neighbours: 50
max_tilt_deg: 30.0  # must exceed the slope
voxel_size: 0.03
cell: 0.5  # of the terrain
max_height: 0.3  # level patches further from the terrain are not ground; null keeps them, as published
