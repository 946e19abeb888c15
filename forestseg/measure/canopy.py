"""The scanned area and its rasters."""

import math
from typing import NamedTuple

import torch
from torch.nn import functional

from forestseg.ground.sparse import widened
from forestseg.ops.grids import filters
from forestseg.ops.grids.raster import Raster, rasterize
from forestseg.scene import Plot

_MAX_HOLE = 2.0  # gaps in the scan up to twice this wide, such as shadows, count as scanned


class Surfaces(NamedTuple):
    """Terrain z and canopy height, NaN outside the scanned area; and 1 away from that area's edge, else 0."""

    terrain: Raster
    canopy: Raster
    interior: Raster


def map_surfaces(plot: Plot) -> Surfaces:
    """Grid the canopy at 0.25, 0.5 or 1 m, whichever the point spacing fills."""
    cell = 0.25 if plot.spacing < 0.1 else 0.5 if plot.spacing < 0.5 else 1.0
    if plot.sparse:
        cell = widened(cell, plot.spacing)
    canopy = rasterize(plot.cloud.xyz, plot.height, cell, "amax")
    radius = math.ceil(max(_MAX_HOLE, 3 * plot.spacing) / cell)
    margin = radius + 1
    scanned = filters.closing(functional.pad(canopy.values.isfinite().float(), (margin,) * 4), radius)
    inner = (slice(margin, -margin),) * 2
    interior = canopy.with_values(filters.erode(scanned, 1)[inner].contiguous())
    scanned_area = canopy.with_values(scanned[inner].contiguous())
    # An empty cell beside measured ones was missed between points; a wider hole has nothing in it.
    between = filters.window_median(canopy.values, 1) if plot.ground.found else canopy.values
    height = torch.where(canopy.values.isnan(), between, canopy.values).nan_to_num(0.0).clamp(min=0)

    terrain = plot.ground.terrain
    outside = filters.dilate(scanned_area.values, 1).view(-1)[canopy.index(terrain.centres())] == 0
    return Surfaces(
        terrain.with_values(terrain.values.reshape(-1).masked_fill(outside, torch.nan)),
        canopy.with_values(height.masked_fill(scanned_area.values == 0, torch.nan)),
        interior,
    )
