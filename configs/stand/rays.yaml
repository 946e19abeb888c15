# Leaf area from the scanners' beams. A cloud without their positions is refused.
defaults:
  - auto
  - _self_
need_positions: true
