# @package _global_
# Adapt the shipped default to your own trees. Needs data.root.
defaults:
  - override /data: files

init: default

schedule:
  learning_rate: 0.001

trainer:
  max_epochs: 4
