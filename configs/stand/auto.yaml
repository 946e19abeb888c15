# Leaf area from the beams where the scanners' positions are known, and otherwise the index of stand=voxels.
defaults:
  - voxels
  - _self_
_target_: forestseg.stand.rays.method.RayStand
beam_voxel: 0.2  # least edge of the voxels that beams are followed through
most_voxels: 6000000  # on a wide plot they grow until there are no more than this many
reach: 40.0  # beams are followed this far beyond the outermost scanners
trajectory_file: null  # time, x, y and z of a mobile or drone scanner
need_positions: false
