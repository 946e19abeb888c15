"""Points that belong to nothing."""

from forestseg.noise.flagged import FlaggedPoints
from forestseg.noise.isolated import IsolatedPoints, far_points

__all__ = ["FlaggedPoints", "IsolatedPoints", "far_points"]
