min_points: null  # a share of the typical tree
trunk_height: null  # the greatest at which no trunks have yet met
attach: 1.0  # foliage is not linear, so no path enters it
foot_height: 0.25  # limbs of low trees hang nearly to the ground
