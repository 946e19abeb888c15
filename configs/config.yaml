# The settings of `forestseg run`, `ground` and `leafwood`.
defaults:
  - _self_
  - optional noise: isolated
  - optional ground: smrf
  - optional height: terrain
  - optional segmentation: geodesic
  - optional dbh: sections
  - optional leafwood: default
  - optional branches: skeleton
  - optional volume: voxels
  - optional stand: voxels
  # A preset picks options. Its numbers for an option are in tuning/, so any preset goes with any option.
  - optional preset: forest
  - optional tuning/noise@noise: ${preset}_${noise}
  - optional tuning/ground@ground: ${preset}_${ground}
  - optional tuning/height@height: ${preset}_${height}
  - optional tuning/segmentation@segmentation: ${preset}_${segmentation}
  - optional tuning/dbh@dbh: ${preset}_${dbh}
  - optional tuning/leafwood@leafwood: ${preset}_${leafwood}
  - optional tuning/branches@branches: ${preset}_${branches}
  - optional tuning/volume@volume: ${preset}_${volume}
  - optional tuning/stand@stand: ${preset}_${stand}

device: auto  # auto, cpu, cuda or cuda:N
backend: auto  # auto, tensor or torch_cluster

output:
  report: true  # report.html
  tree_files: false  # trees/tree_<id>.laz, one file a tree
