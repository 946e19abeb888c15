"""The parts of `segmentation=geodesic`: its graph, seeds, growth and the arbiter of crowns."""
