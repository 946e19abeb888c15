# Itakura's discriminant analysis on FPFH.
_target_: forestseg.leafwood.checkpoint.load_classifier
checkpoint: lda  # a shipped model, or the path of your own
