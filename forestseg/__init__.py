"""Ground, single trees, stems, leaf and wood, branches and a voxel model from forest point clouds."""

__version__ = "0.1.0"
