_target_: forestseg.segmentation.geodesic.Geodesic
voxel: 0.1
neighbours: 8
max_gap: 1.5
power: 3.0
rise_cost: 0.6
min_height: 3.0
stem_height: 1.5
