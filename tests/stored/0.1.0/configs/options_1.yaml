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
  _target_: null
ground:
  _target_: forestseg.ground.lowest.LowestGround
  cell: 1.0
  resolution: 0.1
  threshold: 0.2
  max_step: 1.5
height:
  _target_: forestseg.ground.height.TerrainHeight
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
  checkpoint: default
branches:
  _target_: null
volume:
  _target_: forestseg.measure.volume.VoxelVolume
  voxel_size: 0.2
  closing_radius: 1
stand:
  _target_: null
preset: forest
