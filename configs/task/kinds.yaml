# @package _global_
# The network of kinds=network, which says what each point is.
defaults:
  - /data: plots
  - /simulated: plots
  - /noise: isolated
  - /ground: smrf
  - /height: terrain
  - _self_

task: kinds

network:
  _target_: forestseg.training.plots.kind_task.KindTask
  width: 48
  rounds: 2  # of messages at each of the coarser levels
  noise: 0.03  # added to each feature in training, at each node ...
  bias: 0.03  # ... and in each example
  weights: {ground: 0.5, stem: 2.0, crown: 1.0, undergrowth: 1.0, log: 2.0, built: 1.5}  # in the loss

data:
  tile: 12.0

schedule:
  _target_: forestseg.training.schedule.Schedule
  learning_rate: 0.006
  weight_decay: 0.05
  steps: 200  # an epoch, each on one square of a plot
  patience: null  # epochs without a better validation mIoU before stopping

trainer:
  gradient_clip_val: 1.0
