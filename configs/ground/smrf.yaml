_target_: forestseg.ground.smrf.Smrf
cell: 0.5
window: 8.0  # radius of the largest opening
slope: 0.2
threshold: 0.25  # points this close to the terrain are ground ...
scaler: 0.0  # ... plus this times the terrain's slope
pit_depth: 0.4  # lowest points this far under those around are strays; null keeps them
refine: true  # drop reflections, restore ridges, centre the terrain in the ground and narrow the threshold
min_cover: 0.1  # the cloud has no ground if less of it lies on a smooth surface; 0 turns the check off
