# A graph network over small pieces of the plot, trained on simulated stands and streets.
_target_: forestseg.kinds.network.LearnedKinds
checkpoint: kinds  # the shipped weights, or the folder of `forestseg train task=kinds`
