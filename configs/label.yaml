# The settings of `forestseg leafwood`: those of `run`, and one more.
defaults:
  - config
  - _self_

scene: auto  # tree: every point belongs to one tree; plot: find the ground and the trees first; auto: tell which
