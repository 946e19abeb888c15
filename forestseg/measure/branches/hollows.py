"""Fill the inside of scanned stems, so that they thin to their axis rather than to a net on their bark."""

import torch
from torch import Tensor

from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import expand_runs
from forestseg.ops.spatial.voxels import Voxels, voxelize_cells


def fill_hollows(voxels: Voxels, widest: float) -> Voxels:
    """Add the cells that one piece of wall encloses, seen from above.

    A cell is enclosed if it lies between two voxels of one wall along x, and again along y. Walls are upright
    surfaces, which the level branches of a whorl are not.

    Args:
        widest: the greatest diameter that is filled, metres.

    Returns:
        The filled voxels. The first V entries of their `inverse` are the places of the given ones.
    """
    upright = (voxels.neighbour(0, 0, 1) >= 0) | (voxels.neighbour(0, 0, -1) >= 0)
    # Two levels together close most of the holes that sparse points leave in a ring.
    cells, batch = voxels.cells[upright], voxels.batch[upright]
    slabs = voxelize_cells(cells.div(cells.new_tensor([1, 1, 2]), rounding_mode="floor"), batch=batch)
    beside = torch.stack([slabs.neighbour(dx, dy, 0) for dx, dy in ((0, 1), (1, -1), (1, 0), (1, 1))], 1)
    source, column = (beside >= 0).nonzero().unbind(1)
    wall = connected_components(source, beside[source, column], len(slabs))

    spans = [_between(slabs, wall, axis, round(widest / voxels.size)) for axis in (0, 1)]
    both = voxelize_cells(
        torch.cat([span[0] for span in spans]), batch=torch.cat([span[1] for span in spans])
    )
    inner, inner_batch = both.cells[both.counts > 1], both.batch[both.counts > 1]
    # A hollow runs on into the next slab; the crotch of a branch does not.
    enclosed = voxelize_cells(inner, batch=inner_batch)
    runs_on = (enclosed.neighbour(0, 0, 1) >= 0) | (enclosed.neighbour(0, 0, -1) >= 0)
    inner, inner_batch = inner[runs_on] * inner.new_tensor([1, 1, 2]), inner_batch[runs_on]
    cells = torch.cat([voxels.cells, inner, inner + inner.new_tensor([0, 0, 1])])
    return voxelize_cells(cells, voxels.size, torch.cat([voxels.batch, inner_batch, inner_batch]))


def _between(slabs: Voxels, wall: Tensor, axis: int, widest: int) -> tuple[Tensor, Tensor]:
    """The cells, and their batch, between voxels of one wall that follow each other along an axis."""
    along, across = slabs.cells[:, axis], slabs.cells[:, 1 - axis]
    line = wall * slabs.span[1 - axis] + (across - slabs.low[1 - axis])
    order = line.argsort(stable=True)  # voxels come sorted, so each line stays in order
    gap = along[order].diff() - 1
    gap *= (line[order].diff() == 0) & (gap <= widest)
    run, place = expand_runs(along[order[:-1]] + 1, gap)
    cells = slabs.cells[order[run]]
    cells[:, axis] = place
    return cells, slabs.batch[order[run]]
