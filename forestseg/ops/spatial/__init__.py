"""Neighbours and sparse voxels."""
