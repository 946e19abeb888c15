# @package _global_
# Low trees with short trunks. Its numbers are in tuning/.
