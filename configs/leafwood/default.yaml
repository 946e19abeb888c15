# The best shipped model: a small graph network on shape and path features.
_target_: forestseg.leafwood.checkpoint.load_classifier
checkpoint: default  # a shipped model, or the path of your own
