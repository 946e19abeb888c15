"""Which points and cells lie in a polygon, on any device."""

from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from forestseg.ops.chunks import map_chunks
from forestseg.ops.grids.raster import Raster

_LINES = 4  # across each row of cells, along which its share inside is measured


class Region:
    """A shapely polygon or multipolygon as tensors.

    Attributes:
        corners: (C, 2) of all rings, each ring ending on its first corner. Outer rings run anticlockwise
            and holes clockwise.
        ring: (C,) int64, from 0.
    """

    def __init__(self, shape: Any, device: torch.device) -> None:
        polygons = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(shape)]
        corners, ring = shapely.get_coordinates(shapely.get_rings(polygons), return_index=True)
        self.area, self._bounds = shape.area, np.reshape(shape.bounds, (2, 2))
        self.corners = torch.tensor(corners, dtype=torch.float32, device=device)
        self.ring = torch.tensor(ring, device=device)
        edge = self.ring[:-1] == self.ring[1:]
        self._start, self._end = self.corners[:-1][edge], self.corners[1:][edge]

    def contains(self, xy: Tensor) -> Tensor:
        """(N,) bool for (N, 2) points. One on the border of two neighbours is in just one of them."""

        def wind(rows: slice) -> Tensor:
            x, entering = self._crossings(xy[rows, 1])
            return (entering * (x <= xy[rows, :1])).sum(1) > 0

        return torch.cat(map_chunks(wind, len(xy), 32 * len(self._start), xy.device))

    def cells(self, raster: Raster) -> tuple[Tensor, Tensor]:
        """The (V,) values of the cells that reach inside and have one, and the (V,) area of each inside."""
        first, size = np.array([raster.column, raster.row]), raster.values.shape[::-1]
        (left, bottom), (right, top) = (
            (np.floor(self._bounds / raster.cell) - first + [[0], [1]]).clip(0, size).astype(int).tolist()
        )
        values = raster.values[bottom:top, left:right]
        height, width = values.shape
        lines = (torch.arange(_LINES, device=values.device) + 0.5) / _LINES
        row = torch.arange(height, device=values.device) + (raster.row + bottom)

        def share(rows: slice) -> Tensor:
            x, entering = (own.flatten(1) for own in self._crossings((row[rows, None] + lines) * raster.cell))
            x = (x / raster.cell - (raster.column + left)).clamp(0, width)
            steps = values.new_zeros(len(x), width + 2)
            steps.scatter_add_(1, x.long(), entering * (1 - x.frac()))
            steps.scatter_add_(1, x.long() + 1, entering * x.frac())
            return steps.cumsum(1)[:, :width] / _LINES

        shares = torch.cat(map_chunks(share, height, 200 * len(self._start) + 12 * width, values.device))
        kept = (shares > 1e-3) & values.isfinite()
        return values[kept], shares[kept] * raster.cell**2

    def _crossings(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """(..., E) x at which the line at each y meets each edge; and 1 if it enters there, -1 or 0."""
        entering = (self._start[:, 1] > y[..., None]).float() - (self._end[:, 1] > y[..., None]).float()
        # The same numbers whichever way the edge runs, so that neighbours agree on their border.
        middle, along = (self._start + self._end) / 2, self._end - self._start
        x = middle[:, 0] + (y[..., None] - middle[:, 1]) * (along[:, 0] / along[:, 1])
        return x.masked_fill(entering == 0, 0), entering
