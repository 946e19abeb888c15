# One decision tree on shape and path features.
_target_: forestseg.leafwood.checkpoint.load_classifier
checkpoint: decision_tree  # a shipped model, or the path of your own
