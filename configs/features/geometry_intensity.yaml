defaults:
  - geometry
  - _self_
intensity:
  _target_: forestseg.leafwood.features.intensity.Intensity
  field: intensity
