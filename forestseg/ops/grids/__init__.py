"""Dense grids over the plane, and their filters."""
