"""The unbroken sheets among the lowest points, which mend two faults of a morphological opening.

An opening takes whatever is lowest for ground, even a reflection beneath it, and it shaves ridges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from forestseg.ground.surface import Patches
from forestseg.ops.graphs.components import connected_components
from forestseg.ops.segment import segment_count, segment_min, segment_sum
from forestseg.ops.spatial.neighbours import knn

_ROUGHNESS = 0.2  # twice that of a smooth floor, so that a sheet runs on over a crest or a stony bank
_STEP = 0.25  # of a cell: a neighbour further from a patch's plane lies on something else
_BROAD = 24  # cells; the underside of a crown is smooth by chance over fewer
_DROP = 1.0  # metres: real ground does not begin this far under a 45° slope from its neighbours


class Sheets(NamedTuple):
    """The (L,) int64 sheet of each lowest point, and the (L,) number of points in that sheet."""

    label: Tensor
    size: Tensor

    @property
    def broad(self) -> Tensor:
        """(L,) bool: the points of sheets that could be ground."""
        return self.size >= _BROAD

    @property
    def main(self) -> Tensor:
        """(L,) bool: the points of broad sheets that are not dwarfed by another."""
        return self.broad & (10 * self.size >= self.size.max())

    def joined_to(self, sure: Tensor) -> Tensor:
        """(L,) bool: the points of the broad sheets of which enough is `sure` to be ground.

        A roof at the edge of a scan may keep a corner through the opening, and a knoll no more than that.
        """
        kept = segment_sum(sure.int(), self.label, len(sure))[self.label]
        return self.broad & ((kept >= _BROAD) | (2 * kept > (sure & self.broad).sum()))


def find_sheets(lows: Tensor, patches: Patches, cell: float) -> Sheets:
    """Join each of the (L, 3) lowest points to those of its neighbours that lie in its own plane."""
    off_plane = ((lows[patches.index] - lows[:, None]) * patches.normal[:, None]).sum(2).abs()
    flat = patches.flat(_ROUGHNESS)
    row, column = ((off_plane < _STEP * cell) & flat[:, None]).nonzero().unbind(1)
    label = connected_components(row, patches.index[row, column], len(lows))
    return Sheets(label, segment_count(label, len(lows))[label])


def rise_above(xy: Tensor, relief: Tensor, sure: Tensor) -> tuple[Tensor, Tensor]:
    """(L,) rise of each point over the nearest that is `sure` to be ground, and (L,) distance to that one.

    Both are 0 where none is sure.
    """
    rows = sure.nonzero()[:, 0]
    if not len(rows):
        return torch.zeros_like(relief), torch.zeros_like(relief)
    near = knn(xy[rows, :2], 1, xy[:, :2].contiguous())
    return relief - relief[rows[near.index[:, 0]]], near.distance[:, 0]


def reflections(lows: Tensor, depth: Tensor, cell: float) -> Tensor:
    """(L,) bool: which of the (L, 3) lowest points with a positive `depth` under the ground are no ravine.

    A ravine is large and begins at its rim. Mirror images are scattered, or hang far below.
    """
    rows = (depth > 0).nonzero()[:, 0]
    near = knn(lows[rows], 8, max_distance=3 * cell).index
    source = torch.arange(len(rows), device=rows.device).repeat_interleave(near.shape[1])
    group = connected_components(source, near.reshape(-1), len(rows))
    ravine = segment_count(group, len(rows)) >= _BROAD
    ravine &= segment_min(depth[rows], group, len(rows)) < _DROP
    return torch.zeros_like(depth, dtype=torch.bool).index_copy_(0, rows, ~ravine[group])
