"""The scanned area and its rasters, and the figures of the stand."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from forestseg.errors import warn
from forestseg.ground.sparse import is_sparse_and_wide, widened
from forestseg.ops import grid
from forestseg.ops.raster import Raster, rasterize
from forestseg.scene import Plot, Table

_MAX_HOLE = 2.0  # gaps in the scan up to twice this wide, such as shadows, count as scanned
_COVER_HEIGHT = 2.0  # vegetation this tall counts as canopy
_FEW_MEASURED = 0.75  # a smaller share of trees with a DBH brings a warning


class Surfaces(NamedTuple):
    """Terrain z and canopy height, NaN outside the scanned area; and 1 away from that area's edge, else 0."""

    terrain: Raster
    canopy: Raster
    interior: Raster


def map_surfaces(plot: Plot) -> Surfaces:
    """Grid the canopy at 0.25, 0.5 or 1 m, whichever the point spacing fills."""
    cell = 0.25 if plot.spacing < 0.1 else 0.5 if plot.spacing < 0.5 else 1.0
    if is_sparse_and_wide(plot.cloud.xyz, plot.spacing):
        cell = widened(cell, plot.spacing)
    canopy = rasterize(plot.cloud.xyz, plot.height, cell, "amax")
    radius = math.ceil(max(_MAX_HOLE, 3 * plot.spacing) / cell)
    margin = radius + 1
    scanned = grid.closing(functional.pad(canopy.values.isfinite().float(), (margin,) * 4), radius)
    inner = (slice(margin, -margin),) * 2
    interior = canopy.with_values(grid.erode(scanned, 1)[inner].contiguous())
    scanned_area = canopy.with_values(scanned[inner].contiguous())
    # An empty cell beside measured ones was missed between points; a wider hole has nothing in it.
    between = grid.window_median(canopy.values, 1) if plot.ground.found else canopy.values
    height = torch.where(canopy.values.isnan(), between, canopy.values).nan_to_num(0.0).clamp(min=0)

    terrain = plot.ground.terrain
    outside = grid.dilate(scanned_area.values, 1).view(-1)[canopy.index(terrain.centres())] == 0
    return Surfaces(
        terrain.with_values(terrain.values.reshape(-1).masked_fill(outside, torch.nan)),
        canopy.with_values(height.masked_fill(scanned_area.values == 0, torch.nan)),
        interior,
    )


def stand_figures(trees: Table, canopy: Raster) -> dict[str, float]:
    """Figures for the whole scanned area, from the tree table; NaN where there is nothing to measure.

    Basal area and mean DBH count the stems that have a DBH. A cloud cut to one tree has none per hectare.
    """
    cells = canopy.values.isfinite().sum()
    hectares = cells * canopy.cell**2 / 1e4
    dbh = trees["dbh_cm"]
    stand = hectares.masked_fill(trees["at_edge"][0].bool(), torch.nan) if len(dbh) == 1 else hectares
    measured = dbh.isfinite().sum()
    basal_area = (math.pi * (dbh / 200) ** 2).nansum()
    figures: dict[str, Tensor] = {
        "area_ha": hectares,
        "stems_per_ha": len(dbh) / stand,
        "basal_area_m2_per_ha": basal_area.masked_fill((measured == 0) & (len(dbh) > 0), torch.nan) / stand,
        "mean_dbh_cm": dbh.nanmean(),
        "mean_height_m": trees["height_m"].nanmean(),
        "canopy_cover": (canopy.values >= _COVER_HEIGHT).sum() / cells,
    }
    if 0 < int(measured) < _FEW_MEASURED * len(dbh):
        warn(
            f"Only {int(measured)} of the {len(dbh)} trees have a DBH; "
            "basal area and mean DBH leave out the rest."
        )
    values = dict(zip(figures, torch.stack(list(figures.values())).tolist(), strict=True))
    return {"trees": len(dbh), "trees_with_dbh": int(measured), **values}
