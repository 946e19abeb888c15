# Miyamoto et al. Intensity is on a scale of 0 to 255 (see read.intensity_range); normals face the scanner.
_target_: forestseg.leafwood.scan_rules.ScanRules
wood_intensity: 200.0  # this or more is not leaf
leaf_intensity: 150.0  # this or less is leaf
cos_theta: 0.2  # in between, leaf if the cosine between beam and normal is under this ...
nz: -0.2  # ... or the normal's z is under this
neighbours: 9  # for normals, where the file has none
clean_up: true  # a non-leaf pixel that is alone in its 3 x 3 window becomes leaf
step_deg: null  # between rays, for a scan without rows and columns; null measures it
