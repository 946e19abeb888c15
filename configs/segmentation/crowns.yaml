# For clouds that show no stems. Crown radius and point spacing are measured from the cloud.
_target_: forestseg.segmentation.crowns.Crowns
min_height: 2.0  # lower points join no tree
smoothing: 0.22  # share of the crown radius; larger gives fewer, wider trees
branch_gap: 0.45  # openings of this size do not split a crown
depth: 0.18  # vertical smoothing, as a share of the height
separation: 2.5  # least distance between two crowns, in widths of the smoothing
understory: 0.35  # a plant under this share of the tallest tree within 8 m is no tree; 0 keeps all
min_area: 0.5  # m²
