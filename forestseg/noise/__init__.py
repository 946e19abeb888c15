"""Points that belong to nothing."""

from forestseg.noise.isolated import IsolatedPoints, far_points

__all__ = ["IsolatedPoints", "far_points"]
