# @package _global_
# Forest plots scanned from the ground or from low above: the defaults as they stand.
