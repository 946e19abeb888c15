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
  _target_: forestseg.ground.normals.NormalsGround
  neighbours: 50
  max_tilt_deg: 30.0
  voxel_size: 0.03
  cell: 0.5
  max_height: 0.3
height:
  _target_: forestseg.ground.height.TerrainHeight
kinds:
  _target_: forestseg.kinds.rules.ShapeRules
  flatness: 0.75
  straightness: 0.5
  log_height: 1.5
  undergrowth_height: 1.0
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
  _target_: forestseg.measure.sections.SectionDiameters
  breast_height: 1.3
  min_diameter: 0.03
  max_diameter: 4.0
  noise: 0.012
  step: 0.5
leafwood:
  features:
    _target_: forestseg.leafwood.features.feature_set.FeatureSet
    voxel_size: 0.03
    fpfh:
      _target_: forestseg.leafwood.features.fpfh.Fpfh
      k: 50
      normal_k: 20
  _target_: forestseg.leafwood.classifier.Classifier
  head:
    _target_: forestseg.leafwood.heads.kmeans.KMeans
    iterations: 20
  smoothing: 1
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
  need_positions: true
plot:
  _target_: forestseg.measure.inventory.plot.FieldPlot
  boundary: null
  layer: null
  centre: null
  radius: null
  min_dbh_cm: 0.0
  class_width_cm: 5.0
preset: forest
