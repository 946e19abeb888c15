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
  _target_: null
ground:
  _target_: forestseg.ground.smrf.Smrf
  cell: 1.0
  window: 18.0
  slope: 0.5
  threshold: 1.0
  scaler: 0.0
  pit_depth: 2.0
  refine: false
  min_cover: 0.0
height:
  _target_: forestseg.ground.nearest.NearestGroundHeight
  voxel_size: 0.05
  horizontal: false
kinds:
  _target_: null
segmentation:
  _target_: forestseg.segmentation.layer_growth.LayerGrowth
  voxel_size: 0.05
  bottom: 1.0
  top: 2.0
  distance: 1.0
  step: 0.5
  min_points: 500
  max_crown_diameter: 30.0
  watershed:
    _target_: forestseg.segmentation.watershed.CanopyWatershed
    cell: 0.5
    smoothing: 0.5
    min_height: 2.0
    min_drop: 0.1
dbh:
  _target_: forestseg.measure.ellipse.EllipseDiameter
  bottom: 0.8
  top: 1.6
  distance: 0.03
  min_points: 20
  min_arc: 0.25
leafwood:
  _target_: forestseg.leafwood.checkpoint.load_classifier
  checkpoint: lda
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
  _target_: forestseg.measure.volume.VoxelVolume
  voxel_size: 0.2
  closing_radius: 1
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
preset: itakura
