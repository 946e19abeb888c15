# A leaf-off scan: every point of a tree is wood.
_target_: forestseg.leafwood.bare.AllWood
