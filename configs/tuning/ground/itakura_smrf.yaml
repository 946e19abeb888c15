cell: 1.0
threshold: 1.0
slope: 0.5
window: 18.0  # not in the paper: Pingel et al.'s value
scaler: 0.0
pit_depth: 2.0  # the paper removes outliers here, but gives no depth
refine: false
min_cover: 0.0
