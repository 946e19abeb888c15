"""One raster from the rasters of many tiles, and a part of it for one tile."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch

from forestseg.jobs.tiling import shelf
from forestseg.jobs.tiling.plan import Box
from forestseg.ops.grids.raster import Raster


def mosaic(rasters: Sequence[Raster], cores: Sequence[Box], fill: float | None = math.nan) -> Raster:
    """Each cell from the tile whose core holds its centre.

    Args:
        fill: the value where that tile's raster does not reach; None takes its nearest cell's.
    """
    cell = min(raster.cell for raster in rasters)
    corners = [corner for raster in rasters for corner in _corners(raster, cell / 2)]
    whole = Raster.covering(torch.tensor(corners, dtype=torch.float64, device="cpu"), cell)
    whole = whole.with_values(whole.values.float())
    for raster, core in zip(rasters, cores, strict=True):
        part = window(whole, core)
        if not part.values.numel():
            continue
        centres = part.centres()
        values = raster.values.reshape(-1)[raster.index(centres)].float()
        if fill is not None:
            (west, south), (east, north) = _corners(raster, 0)
            values.masked_fill_(~Box(west, east, south, north).holds(*centres.T), fill)
        part.values.copy_(values.view(part.values.shape))
    return whole


def window(raster: Raster, box: Box) -> Raster:
    """A view of the cells whose centres are in the box."""
    rows, columns = _cells_in(box, raster.values.shape, raster.cell, raster.column, raster.row)
    return Raster(
        raster.values[rows, columns], raster.cell, raster.column + columns.start, raster.row + rows.start
    )


def put_raster(folder: Path, raster: Raster) -> None:
    """Save a raster in a new folder."""
    folder.mkdir()
    shelf.put(folder, values=raster.values.numpy())
    shelf.put_notes(folder, {"cell": raster.cell, "column": raster.column, "row": raster.row})


def get_window(folder: Path, box: Box) -> Raster:
    """Read the part of a saved raster that covers the box, and at least one cell."""
    values, grid = shelf.get(folder, "values"), shelf.get_notes(folder)
    runs = _cells_in(box.grown(2 * grid["cell"]), values.shape, **grid)
    rows, columns = (
        slice(min(run.start, size - 1), max(run.stop, 1))
        for run, size in zip(runs, values.shape, strict=True)
    )
    part = torch.tensor(values[rows, columns], device="cpu")
    return Raster(part, grid["cell"], grid["column"] + columns.start, grid["row"] + rows.start)


def _cells_in(box: Box, shape: Sequence[int], cell: float, column: int, row: int) -> tuple[slice, slice]:
    def run(low: float, high: float, first: int, size: int) -> slice:
        return slice(*(math.ceil(min(max(side / cell - 0.5 - first, 0), size)) for side in (low, high)))

    return run(box.south, box.north, row, shape[0]), run(box.west, box.east, column, shape[1])


def _corners(raster: Raster, inset: float) -> list[tuple[float, float]]:
    height, width = raster.values.shape
    west, south = raster.column * raster.cell, raster.row * raster.cell
    return [
        (west + inset, south + inset),
        (west + width * raster.cell - inset, south + height * raster.cell - inset),
    ]
