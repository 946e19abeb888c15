# Take all that stands on the ground for vegetation.
_target_: null
