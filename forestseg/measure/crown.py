"""The size of each tree's crown."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ops.grids.raster import Raster
from forestseg.ops.segment import segment_max, segment_min
from forestseg.ops.shapes.hull import outline_area, outline_reach
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Stems, Trees

_VOXEL = 0.1
_LAYER = 0.5  # least thickness of the layers whose outlines form the envelope
_CROWN_SHARE = 0.15  # a layer is crown if its outline has this share of the widest layer's area ...
_BARE_RADII = 2.0  # ... and is wider than this many stem radii
_MAX_GAP = 2.0  # the crown ends, going down from its widest layer, at a bare stretch this long


class Crowns(NamedTuple):
    """(T,) figures; the first four are NaN for a tree with no crown, such as a bare snag."""

    diameter: Tensor
    area: Tensor
    base: Tensor
    volume: Tensor
    at_edge: Tensor


def measure_crowns(trees: Trees, stems: Stems, interior: Raster) -> Crowns:
    """Outline each tree in layers. `interior` is 1 away from the edge of the scanned area, and 0 at it."""
    points, voxels = voxel_downsample(trees.cloud.xyz, _VOXEL, trees.batch)
    tree, count = voxels.batch, trees.count
    local = points - stems.foot.index_select(0, tree)
    thickness = max(_LAYER, 3 * trees.spacing)
    layer = (local[:, 2] / thickness).long().clamp_(min=0)
    layers = int(layer.max()) + 1 if len(layer) else 1
    slot = tree * layers + layer
    reach = outline_reach(local[:, :2], slot, count * layers).unflatten(0, (count, layers))
    area = outline_area(reach)

    widest, at = area.max(1, keepdim=True)
    bare = math.pi * (_BARE_RADII * stems.dbh.nan_to_num(0.0)[:, None] / 2) ** 2
    leafy = (area >= _CROWN_SHARE * widest) & (area > bare)
    number = torch.arange(layers, device=tree.device)
    below = torch.where(leafy, number, -layers - 99).cummax(1).values.roll(1, 1)
    starts = leafy & (number <= at) & ((number == 0) | ((number - below - 1) * thickness >= _MAX_GAP))
    first = torch.where(starts, number, -1).amax(1, keepdim=True)
    crown = number >= first

    lowest = segment_min(local[:, 2], slot, count * layers).view(count, layers).gather(1, first.clamp(min=0))
    projected = outline_area(reach.masked_fill(~crown[..., None], -torch.inf).amax(1))
    figures = torch.stack(
        [
            2 * (projected / math.pi).sqrt(),
            projected,
            lowest[:, 0].clamp(min=0),
            (area * crown).sum(1) * thickness,
        ]
    )
    at_edge = segment_max(1 - interior.values.view(-1)[interior.index(points)], tree, count) > 0
    diameter, projected, base, volume = figures.masked_fill(first[:, 0] < 0, torch.nan)
    return Crowns(diameter, projected, base, volume, at_edge)
