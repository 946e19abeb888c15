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
  _target_: null
noise:
  _target_: null
ground:
  _target_: forestseg.ground.lowest.LowestGround
  cell: 1.0
  resolution: 0.1
  threshold: 0.2
  max_step: 1.5
height:
  _target_: forestseg.ground.height.TerrainHeight
kinds:
  _target_: forestseg.kinds.network.LearnedKinds
  checkpoint: kinds
segmentation:
  _target_: forestseg.segmentation.geodesic.Geodesic
  voxel: 0.1
  neighbours: 8
  max_gap: 1.5
  power: 3.0
  rise_cost: 0.6
  min_height: 3.0
  stem_height: 1.5
  checkpoint: crowns
dbh:
  _target_: forestseg.measure.no_stems.NoStems
leafwood:
  _target_: forestseg.leafwood.checkpoint.load_classifier
  checkpoint: decision_tree
cylinders:
  _target_: null
branches:
  _target_: null
biomass:
  _target_: forestseg.cylinders.biomass.Biomass
  wood_density: null
  carbon_fraction: 0.47
volume:
  _target_: forestseg.measure.volume.VoxelVolume
  voxel_size: 0.2
  closing_radius: 1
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
plot:
  _target_: forestseg.measure.inventory.plot.FieldPlot
  boundary: null
  layer: null
  centre: null
  radius: null
  min_dbh_cm: 0.0
  class_width_cm: 5.0
preset: forest
