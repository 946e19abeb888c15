# The input's own classes. These are the LAS standard's; any other point off the ground may be part of a tree.
_target_: forestseg.kinds.given.GivenKinds
field: classification
stem: []
undergrowth: [3]
log: []
built: [6, 13, 14, 15, 16, 17]
