"""The graph that trees are grown through: voxel centroids, each joined to its nearest others."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.ops.neighbours import knn
from forestseg.ops.segment import segment_argmin
from forestseg.ops.voxel import voxel_downsample

# Nearest neighbours alone leave dense tufts as islands, so one node of each block of this many voxels a
# side is also joined to those of the nearest blocks.
_BLOCK, _BLOCK_NEIGHBOURS = 4, 8


@dataclass(frozen=True)
class Graph:
    """V nodes and E undirected edges.

    Attributes:
        xyz: (V, 3).
        height: (V,) above the ground.
        size: edge of the voxels.
        source, target: (E,) int64.
        length: (E,).
        cost: (E,) of a step along each edge.
    """

    xyz: Tensor
    height: Tensor
    size: float
    source: Tensor
    target: Tensor
    length: Tensor
    cost: Tensor

    def __len__(self) -> int:
        return len(self.xyz)

    def within(self, keep: Tensor) -> tuple["Graph", Tensor]:
        """The graph of the nodes where the (V,) bool `keep` is true, and their numbers in this one."""
        nodes = keep.nonzero()[:, 0]
        number = keep.cumsum(0) - 1
        edges = (keep[self.source] & keep[self.target]).nonzero()[:, 0]
        ends = number[self.source[edges]], number[self.target[edges]]
        return Graph(
            self.xyz[nodes], self.height[nodes], self.size, *ends, self.length[edges], self.cost[edges]
        ), nodes


def build_graph(
    xyz: Tensor, height: Tensor, size: float, neighbours: int, max_gap: float, power: float, rise_cost: float
) -> Graph:
    """Join the (V, 3) centroids of voxels of edge `size`.

    A step costs its length, in voxels and with its rise scaled by `rise_cost`, to the given `power`: above 1,
    many short steps along a branch are cheaper than one jump across a gap.
    """
    source, target = _nearest_pairs(xyz, neighbours, max_gap)
    middles, blocks = voxel_downsample(xyz, _BLOCK * size)
    chosen = segment_argmin((xyz - middles[blocks.inverse]).norm(dim=1), blocks.inverse, len(blocks))
    far_source, far_target = _nearest_pairs(xyz[chosen], _BLOCK_NEIGHBOURS, max_gap)
    source, target = torch.cat([source, chosen[far_source]]), torch.cat([target, chosen[far_target]])
    level, rise = torch.zeros_like(source, dtype=xyz.dtype), xyz[:, 2][source] - xyz[:, 2][target]
    for column in xyz[:, :2].T.contiguous():
        level += (column[source] - column[target]).square_()
    rise.square_()
    cost = (level + rise_cost**2 * rise).div_(size**2).pow_(power / 2)
    return Graph(xyz, height, size, source, target, level.add_(rise).sqrt_(), cost)


def _nearest_pairs(xyz: Tensor, k: int, max_gap: float) -> tuple[Tensor, Tensor]:
    """Each point and its k nearest others; a pair of mutual neighbours appears once."""
    near = knn(xyz, k + 1, max_distance=max_gap)
    index, distance = near.index[:, 1:], near.distance[:, 1:]
    own = torch.arange(len(xyz), device=xyz.device)[:, None]
    # The margin keeps both copies of a pair at the very edge of a neighbourhood, rather than neither.
    mutual = distance < 0.999 * distance[:, -1][index]
    source, column = ((index >= 0) & ((own < index) | ~mutual)).nonzero().unbind(1)
    return source, index[source, column]
