# Miyamoto et al.: the lowest point of each cell, triangulated and sampled on a fine grid.
_target_: forestseg.ground.lowest.LowestGround
cell: 1.0
resolution: 0.1
threshold: 0.2  # points up to this far above the terrain are ground
max_step: 1.5  # rise per cell beyond which a lowest point is not ground; null keeps every cell
