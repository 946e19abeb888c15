# Measure no stem: a tree stands below its top.
_target_: forestseg.measure.no_stems.NoStems
