"""The figures of the stand, from the table of trees."""

import math

import torch
from torch import Tensor

from forestseg.errors import warn
from forestseg.ops.grids.raster import Raster
from forestseg.scene import Table
from forestseg.stages import Found, State

_COVER_HEIGHT = 2.0  # vegetation this tall counts as canopy
_FEW_MEASURED = 0.75  # a smaller share of trees with a DBH brings a warning


def sum_up_trees(state: State) -> Found:
    """Gives the figures of the stand."""
    return Found(figures=stand_figures(dict(state.columns), state.rasters["canopy"]))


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
