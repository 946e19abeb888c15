"""Running a cloud that is over the memory budget, in tiles."""
