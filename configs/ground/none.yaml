_target_: forestseg.ground.absent.NoGround
cell: 0.5
slope: 0.5  # how much steeper than its general slope the hillside under the stems may be, as rise over run
window: 15.0
