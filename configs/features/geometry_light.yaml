# The part of `geometry` that the graph network needs.
defaults:
  - geometry
  - _self_
shape:
  cells: [0.2]
paths:
  k: 8
  reaches: [1.0]
