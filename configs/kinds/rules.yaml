# Thresholds on shape.
_target_: forestseg.kinds.rules.ShapeRules
flatness: 0.75  # wide sheets this flat are built
straightness: 0.5  # lines this slender are stems or logs
log_height: 1.5  # no log lies higher
undergrowth_height: 1.0  # a plant that stands alone and is lower is undergrowth
