format_version: 1
device: auto
backend: auto
output:
  report: true
  tree_files: false
  mesh: false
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
  memory_gb: null
  points: null
  buffer: null
  scheduler: null
exclude:
  _target_: forestseg.noise.FlaggedPoints
  classes:
  - 7
  - 18
  withheld: true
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
kinds:
  _target_: forestseg.kinds.given.GivenKinds
  field: classification
  stem: []
  undergrowth:
  - 3
  log: []
  built:
  - 6
  - 13
  - 14
  - 15
  - 16
  - 17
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
  _target_: forestseg.leafwood.bare.AllWood
cylinders:
  _target_: forestseg.cylinders.model.LevelSetCylinders
  twig_diameter: 0.004
  min_measured_share: 0.5
branches:
  _target_: forestseg.measure.branches.itakura.ItakuraBranches
  voxel_size: null
  crown_share: 0.4
  fork_neighbours: 3
biomass:
  _target_: forestseg.cylinders.biomass.Biomass
  wood_density: null
  carbon_fraction: 0.47
volume:
  _target_: null
stand:
  _target_: forestseg.stand.rays.method.RayStand
  voxel_size: 0.05
  min_points: 1
  block_size: 0.15
  block_fill: 0.33
  leaf_share: 0.25
  min_height: 0.3
  cell: 1.0
  open_height: 20.0
  profile_step: 0.5
  stem_heights:
  - 1.3
  stem_voxels: 4
  beam_voxel: 0.2
  most_voxels: 6000000
  reach: 40.0
  trajectory_file: null
  need_positions: false
plot:
  _target_: forestseg.measure.inventory.plot.FieldPlot
  boundary: null
  layer: null
  centre: null
  radius: null
  min_dbh_cm: 0.0
  class_width_cm: 5.0
preset: forest
