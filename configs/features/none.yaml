# Positions alone, for a head that learns its own features.
_target_: forestseg.leafwood.features.feature_set.FeatureSet
voxel_size: 0.04
