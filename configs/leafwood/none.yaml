# No leaf and wood labels, and none of the results that need them.
_target_: null
