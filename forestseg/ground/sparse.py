"""Clouds with few points over a wide area, whose grids would take minutes and gigabytes to say nothing."""

import math
from dataclasses import replace

from torch import Tensor

from forestseg.errors import UserError, warn
from forestseg.ground.absent import NoGround
from forestseg.ground.given import GivenGround
from forestseg.ground.lowest import LowestGround
from forestseg.ground.normals import NormalsGround
from forestseg.ground.smrf import Smrf
from forestseg.ops.bounds import bounding_box
from forestseg.stages import GroundFilter

_WIDE = 1e6  # m²: 4 M cells of 0.5 m
_SPARSE_SPACING = 2.0  # a crown gets a point or two
_MOST_AREA_PER_POINT = 25.0  # m²: more than points at that spacing leave, unless they lie in distant patches


def is_sparse_and_wide(xyz: Tensor, spacing: float) -> bool:
    """Whether the (N, 3) points cover more than a square kilometre, too far apart to show a tree."""
    return spacing > _SPARSE_SPACING and math.prod(_extent(xyz)) > _WIDE


def widened(cell: float, spacing: float) -> float:
    """The cell, doubled until it is about as wide as the spacing."""
    return cell * 2 ** max(math.floor(math.log2(spacing / cell)), 0)


def suited_to(ground: GroundFilter, xyz: Tensor, spacing: float, sparse: bool) -> GroundFilter:
    """The filter, with wider cells for a sparse and wide cloud. Refuses small patches that lie far apart."""
    if not sparse:
        width, depth = _extent(xyz)
        if width * depth > max(_WIDE, _MOST_AREA_PER_POINT * len(xyz)):
            raise UserError(
                f"The cloud spans {width:,.0f} m by {depth:,.0f} m, but its {len(xyz):,} points fill little "
                "of that: crop it to one plot, or run distant plots apart with --each."
            )
        return ground
    if not isinstance(ground, Smrf | LowestGround | NormalsGround | GivenGround | NoGround):
        return ground
    if (cell := widened(ground.cell, spacing)) > ground.cell:
        warn(f"The points are {spacing:.0f} m apart, so ground.cell was widened to {cell:g} m.")
    if isinstance(ground, LowestGround):
        step = ground.max_step and ground.max_step * cell / ground.cell
        return replace(ground, cell=cell, resolution=widened(ground.resolution, spacing), max_step=step)
    return replace(ground, cell=cell)


def _extent(xyz: Tensor) -> list[float]:
    return bounding_box(xyz).diff(dim=0)[0, :2].tolist()
