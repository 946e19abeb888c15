"""Areas of convex outlines, for many sets of 2D points at once."""

import math

import torch
from torch import Tensor

from forestseg.ops.chunks import map_chunks

_DIRECTIONS = 32  # the polygon is 0.3% larger than a circle that it encloses


def outline_reach(xy: Tensor, segment: Tensor, count: int) -> Tensor:
    """(count, 32) how far each segment of (N, 2) points reaches in even directions; -inf if empty."""
    angle = torch.arange(_DIRECTIONS, device=xy.device) * (2 * math.pi / _DIRECTIONS)
    directions = torch.stack([angle.cos(), angle.sin()])
    reach = xy.new_full((count, _DIRECTIONS), -torch.inf)

    def stretch(rows: slice) -> None:
        along = xy[rows] @ directions
        reach.scatter_reduce_(0, segment[rows, None].expand_as(along), along, "amax")

    map_chunks(stretch, len(xy), 4 * _DIRECTIONS, xy.device)
    return reach


def outline_area(reach: Tensor) -> Tensor:
    """(...,) area of the polygons with that (..., 32) `outline_reach`; 0 for an empty one."""
    turn = 2 * math.pi / _DIRECTIONS
    reach = reach.double()
    side = (reach.roll(1, -1) + reach.roll(-1, -1) - 2 * math.cos(turn) * reach) / math.sin(turn)
    return ((reach * side).sum(-1) / 2).nan_to_num(0.0, 0.0, 0.0).clamp_(min=0).float()
