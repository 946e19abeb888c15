# @package _global_
# With -m: search the ranges given on the command line, such as "schedule.learning_rate=interval(0.001,0.01)".
defaults:
  - override /hydra/sweeper: optuna

objective: val_miou

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
