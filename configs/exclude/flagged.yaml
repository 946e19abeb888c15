# Points that the file marks as unusable are left out of the analysis, and written back as noise.
_target_: forestseg.noise.FlaggedPoints
classes: [7, 18]  # LAS's low and high noise
withheld: true
