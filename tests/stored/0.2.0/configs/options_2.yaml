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
  _target_: forestseg.ground.absent.NoGround
  cell: 0.5
  slope: 0.5
  window: 15.0
height:
  _target_: forestseg.ground.height.TerrainHeight
kinds:
  _target_: null
segmentation:
  _target_: forestseg.segmentation.given.GivenTrees
  field: tree_id
  no_tree: null
dbh:
  _target_: forestseg.measure.sections.SectionDiameters
  breast_height: 1.3
  min_diameter: 0.03
  max_diameter: 4.0
  noise: 0.012
  step: 0.5
leafwood:
  _target_: forestseg.leafwood.checkpoint.load_classifier
  checkpoint: default
cylinders:
  _target_: forestseg.cylinders.model.LevelSetCylinders
  twig_diameter: 0.004
  min_measured_share: 0.5
branches:
  _target_: forestseg.measure.branches.skeleton.SkeletonBranches
  voxel_size: null
  min_length: 0.2
  max_gap: 0.5
  max_hollow: 4.0
biomass:
  _target_: forestseg.cylinders.biomass.Biomass
  wood_density: null
  carbon_fraction: 0.47
volume:
  _target_: forestseg.measure.volume.VoxelVolume
  voxel_size: 0.2
  closing_radius: 1
stand:
  _target_: null
plot:
  _target_: forestseg.measure.inventory.plot.FieldPlot
  boundary: null
  layer: null
  centre: null
  radius: null
  min_dbh_cm: 0.0
  class_width_cm: 5.0
preset: forest
