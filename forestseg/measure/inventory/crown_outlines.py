"""The outline of each crown as seen from above, with its bays and lobes."""

import torch
from torch import Tensor

from forestseg.ops.segment import segment_max, segment_sum
from forestseg.ops.spatial.voxels import Voxels, voxelize, voxelize_cells
from forestseg.scene import Table
from forestseg.stages import Found, State

_CELL = 0.2  # gaps up to twice this wide are closed
_CELL_SPACINGS = 1.5  # the least cell, in distances between points
_LEAST_ISLAND = 0.05  # of a crown's largest piece: smaller ones are stray points
_SIDES = ((1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0))  # of a cell, anticlockwise


def trace_crowns(state: State) -> Found:
    """Gives the table `crown_outlines`, at the height of each crown's base."""
    trees = state.trees
    base = state.columns["z"] + state.columns["crown_base_m"]
    crown = (trees.cloud.xyz[:, 2] >= base.index_select(0, trees.batch) - _CELL).nonzero()[:, 0]
    cell = max(_CELL, _CELL_SPACINGS * trees.spacing)
    table = outlines(trees.cloud.xyz.index_select(0, crown), trees.batch.index_select(0, crown), cell)
    return Found(tables={"crown_outlines": table | {"z": base[table["tree_id"] - 1]}})


def outlines(xyz: Tensor, tree: Tensor, cell: float) -> Table:
    """`tree_id, ring, x, y`: the corners, anticlockwise, around the cells under each tree's (N, 3) points.

    A crown in several pieces has a ring for each, numbered from 1. Holes are filled.
    """
    if not len(tree):
        return {"tree_id": tree, "ring": tree, "x": xyz[:, 0], "y": xyz[:, 1]}
    cells = _closed(voxelize(xyz * xyz.new_tensor([1, 1, 0]), cell, tree))
    owner, middle, following = _border(cells)
    first, to_go = _rings(following, int(torch.bincount(owner).max()))
    step = middle[following] - middle
    # Twice the area of each ring, in squares of half a cell. That of a hole is negative.
    area = segment_sum(middle[:, 0] * step[:, 1] - middle[:, 1] * step[:, 0], first, len(first))[first]
    largest = segment_max(area, owner, int(owner.max()) + 1, empty=0)[owner]
    turns = torch.empty_like(owner, dtype=torch.bool).index_copy_(
        0, following, (step[following] != step).any(1)
    )
    kept = (turns & (area >= _LEAST_ISLAND * largest)).nonzero()[:, 0]
    kept = kept[(first[kept] * len(first) - to_go[kept]).argsort()]
    owner, ring = owner[kept], first[kept].unique_consecutive(return_inverse=True)[1]
    x, y = (middle[kept, :2] * (cell / 2)).unbind(1)
    return {"tree_id": owner + 1, "ring": ring - ring[torch.searchsorted(owner, owner)] + 1, "x": x, "y": y}


def _closed(cells: Voxels) -> Voxels:
    """Grown by one cell, and shrunk again."""
    around = cells.cells.new_tensor([(x, y, 0) for x in (-1, 0, 1) for y in (-1, 0, 1)])
    grown = voxelize_cells((cells.cells[:, None] + around).flatten(0, 1), 1, cells.batch.repeat_interleave(9))
    inner = (grown.lookup(grown.cells[:, None] + around, grown.batch[:, None]) >= 0).all(1)
    return voxelize_cells(grown.cells[inner], 1, grown.batch[inner])


def _border(cells: Voxels) -> tuple[Tensor, Tensor, Tensor]:
    """For each side of a cell that faces none: its tree, its middle in half cells, and the next such side."""
    sides = cells.cells.new_tensor(_SIDES)
    open_side = cells.lookup(cells.cells[:, None] + sides, cells.batch[:, None]) < 0
    cell, side = open_side.nonzero().unbind(1)
    place, owner, out, along = cells.cells[cell], cells.batch[cell], sides[side], sides[(side + 1) % 4]
    # With the cells on its left, the border turns right if it can, or else goes on, or else turns left.
    right, ahead = cells.lookup(place + along + out, owner), cells.lookup(place + along, owner)
    onward = torch.where(ahead >= 0, 4 * ahead + side, 4 * cell + (side + 1) % 4)
    onward = torch.where(right >= 0, 4 * right + (side - 1) % 4, onward)
    return owner, 2 * place + 1 + out, open_side.flatten().cumsum(0)[onward] - 1


def _rings(following: Tensor, longest: int) -> tuple[Tensor, Tensor]:
    """For each member of some cycles: the least member of its own, and how many steps on that lies."""
    first = torch.arange(len(following), device=following.device)
    to_go = torch.zeros_like(first)
    for doubling in range(longest.bit_length()):
        further = first[following] < first
        first = torch.where(further, first[following], first)
        to_go = torch.where(further, to_go[following] + 2**doubling, to_go)
        following = following[following]
    return first, to_go
