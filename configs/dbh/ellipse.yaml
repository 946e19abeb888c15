# Itakura et al.: the minor axis of an ellipse fitted to the trunk, seen from above.
_target_: forestseg.measure.ellipse.EllipseDiameter
bottom: 0.8
top: 1.6
distance: 0.03  # of the clustering; the largest cluster is the trunk
min_points: 20
min_arc: 0.25  # share of the ellipse's outline that must have points
