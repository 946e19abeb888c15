"""Methods that split the vegetation of a plot into single trees."""
