_target_: forestseg.ground.given.GivenGround
field: classification
value: 2
cell: 0.5
