_target_: forestseg.ground.absent.NoGround
cell: 0.5
slope: 0.5  # the steepest hillside that stems' feet may stand on, as rise over run
window: 15.0
