format_version: 1
device: auto
backend: auto
output:
  report: true
  tree_files: false
read:
  unit: null
  up: null
  crs: null
  encoding: null
  delimiter: null
  decimal: null
  columns: null
  scanner: null
  intensity_range: null
tiling:
  memory_gb: 4.0
  points: null
  buffer: null
  scheduler: null
noise:
  _target_: forestseg.noise.IsolatedPoints
  voxel: 0.4
  spacings: 4.0
  min_points: 4
  remote_distance: 50.0
  remote_share: 0.002
ground:
  _target_: forestseg.ground.given.GivenGround
  field: classification
  value: 2
  cell: 0.5
height:
  _target_: forestseg.ground.nearest.NearestGroundHeight
  voxel_size: 0.05
  horizontal: false
segmentation:
  _target_: forestseg.segmentation.crowns.Crowns
  min_height: 2.0
  smoothing: 0.22
  branch_gap: 0.45
  depth: 0.18
  separation: 2.5
  understory: 0.35
  min_area: 0.5
dbh:
  _target_: forestseg.measure.ellipse.EllipseDiameter
  bottom: 0.8
  top: 1.6
  distance: 0.03
  min_points: 20
  min_arc: 0.25
leafwood:
  _target_: forestseg.leafwood.checkpoint.load_classifier
  checkpoint: decision_tree
branches:
  _target_: forestseg.measure.branches.itakura.ItakuraBranches
  voxel_size: null
  crown_share: 0.4
  fork_neighbours: 3
volume:
  _target_: null
stand:
  _target_: forestseg.stand.miyamoto.MiyamotoStand
  voxel_size: 0.05
  min_points: 3
  leaf_fill: 1.0
  mixed_fill: 0.5
  cell: 1.0
  open_height: 20.0
  profile_step: 0.5
  stem_heights:
  - 1.3
  stem_voxels: 4
preset: forest
