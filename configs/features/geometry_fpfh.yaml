defaults:
  - fpfh
  - geometry
