# Itakura et al.: z less the z of the nearest ground point.
_target_: forestseg.ground.nearest.NearestGroundHeight
voxel_size: 0.05
horizontal: false  # true takes the nearest as seen from above, which does not shorten trees on a slope
