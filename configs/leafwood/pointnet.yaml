# A small PointNet++ on raw neighbourhoods.
_target_: forestseg.leafwood.checkpoint.load_classifier
checkpoint: pointnet  # a shipped model, or the path of your own
