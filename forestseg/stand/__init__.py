"""The voxel model of a stand, and the leaf area, stem positions and open space that follow from it."""
