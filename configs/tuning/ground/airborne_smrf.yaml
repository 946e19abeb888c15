cell: 1.0
window: 18.0
slope: 0.15
threshold: 0.5
scaler: 1.25
pit_depth: 2.0
refine: false
min_cover: 0.0
