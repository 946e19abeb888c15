"""From fine rasters to the cells of the stand's maps, which the scan's edge may cut."""

import torch
from torch import Tensor
from torch.nn import functional

from forestseg.ops.grids import filters
from forestseg.ops.grids.raster import Raster

_MOST_PROBES = 8  # along each side of a cell


def values_at(raster: Raster, xy: Tensor) -> Tensor:
    """(N,) value of the cell under each (N, 2 or more) point; NaN off the grid."""
    place = xy[:, :2] / raster.cell - xy.new_tensor([raster.column, raster.row])
    outside = ((place < 0) | (place >= xy.new_tensor(raster.values.shape[::-1]))).any(1)
    return raster.values.reshape(-1)[raster.index(xy)].masked_fill_(outside, torch.nan)


def cell_means(fine: Raster, like: Raster) -> tuple[Tensor, Tensor]:
    """For each cell of `like`: the (H, W) mean of the values of `fine`, and the share of it that has any."""
    probes = min(max(round(like.cell / fine.cell), 1), _MOST_PROBES)
    height, width = like.values.shape
    blank = like.values.new_empty(1).expand(height * probes, width * probes)
    places = Raster(blank, like.cell / probes, like.column * probes, like.row * probes).centres()
    values = values_at(fine, places).view(height, probes, width, probes)
    return values.nanmean((1, 3)), values.isfinite().float().mean((1, 3))


def scanned_share(canopy: Raster, like: Raster) -> Tensor:
    """(H, W) share of each cell of `like` that lies in the scanned area, where `canopy` has values."""
    scanned = canopy.values.isfinite().float()
    inner = filters.erode(functional.pad(scanned, (1,) * 4), 1)[1:-1, 1:-1]
    # The edge runs through the outermost cells of the canopy too, on average through their middle.
    mean, share = cell_means(canopy.with_values((scanned + inner) / 2), like)
    return mean.nan_to_num(0.0) * share
