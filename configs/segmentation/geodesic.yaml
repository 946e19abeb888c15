# Trees grown from their stems along cheapest paths.
_target_: forestseg.segmentation.geodesic.Geodesic
voxel: 0.1  # least edge of the graph's voxels; it grows with the point spacing
neighbours: 8
max_gap: 1.5  # the widest gap that a tree reaches across
power: 3.0  # a step costs its length to this power, so that gaps are dear
rise_cost: 0.6  # a vertical step counts as this share of its length
min_height: 3.0  # lower plants are undergrowth
stem_height: 1.5  # limbs that part below about this height and still touch are one tree
checkpoint: crowns  # the network that settles contested crowns: crowns (shipped), a path, or null
