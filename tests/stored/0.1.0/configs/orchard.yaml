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
  _target_: forestseg.ground.smrf.Smrf
  cell: 0.5
  window: 8.0
  slope: 0.2
  threshold: 0.25
  scaler: 0.0
  pit_depth: 0.4
  refine: true
  min_cover: 0.1
height:
  _target_: forestseg.ground.height.TerrainHeight
segmentation:
  _target_: forestseg.segmentation.geodesic.Geodesic
  voxel: 0.06
  neighbours: 8
  max_gap: 1.5
  power: 3.0
  rise_cost: 1.0
  min_height: 1.2
  stem_height: 0.5
  checkpoint: crowns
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
branches:
  _target_: forestseg.measure.branches.skeleton.SkeletonBranches
  voxel_size: null
  min_length: 0.2
  max_gap: 0.5
  max_hollow: 4.0
volume:
  _target_: forestseg.measure.volume.VoxelVolume
  voxel_size: 0.2
  closing_radius: 1
stand:
  _target_: forestseg.stand.adaptive.AdaptiveStand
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
preset: orchard
