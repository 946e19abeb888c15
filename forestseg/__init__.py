"""Ground, single trees, stems, leaf and wood, branches and a voxel model from forest point clouds."""
