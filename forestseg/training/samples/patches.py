"""Compact pieces of trees, the unit that a network trains on."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.leafwood.graph import Graph
from forestseg.ops.segment import segment_max, segment_min, segment_sort

# A voxel weighs as many as its points, up to this: beyond it, they only show that the scanner was near.
_HEAVIEST = 3


@dataclass
class Batch:
    """Voxels with their labels.

    Attributes:
        features: (V, C) as computed.
        xyz, batch, neighbours: as in `Graph`.
        points: (V, 2) float leaf and wood points in each voxel; zeros for a voxel outside the split.
        bare: a bool for each value of `batch`: whether it is from a tree without leaves.
    """

    features: Tensor
    xyz: Tensor
    batch: Tensor
    neighbours: Tensor
    points: Tensor
    bare: Tensor

    @property
    def graph(self) -> Graph:
        return Graph(self.xyz, self.batch, self.neighbours)

    def targets(self) -> tuple[Tensor, Tensor]:
        """The (V,) share of wood in each voxel, and its (V,) weight."""
        total = self.points.sum(1)
        return self.points[:, 1] / total.clamp(min=1), total.clamp(max=_HEAVIEST)


def join(patches: Sequence[Batch]) -> Batch:
    """One batch in which each patch is a tree of its own."""
    starts = torch.tensor([0, *(len(patch.xyz) for patch in patches)]).cumsum(0)
    return Batch(
        torch.cat([patch.features for patch in patches]),
        torch.cat([patch.xyz for patch in patches]),
        torch.repeat_interleave(starts.diff()),
        torch.cat([patch.neighbours + start for patch, start in zip(patches, starts, strict=False)]),
        torch.cat([patch.points for patch in patches]),
        torch.cat([patch.bare for patch in patches]),
    )


def patch_order(xyz: Tensor, finest: int = 128) -> Tensor:
    """(V,) order in which every half, quarter, eighth ... of the rows is a box of a k-d tree."""
    rows = torch.arange(len(xyz), device=xyz.device)
    order, boxes = rows, 1
    while len(xyz) > finest * boxes:
        box, placed = rows * boxes // len(xyz), xyz[order]
        axis = (segment_max(placed, box, boxes) - segment_min(placed, box, boxes)).argmax(1)
        order = order[segment_sort(placed.gather(1, axis[box, None])[:, 0], box)]
        boxes *= 2
    return order


def patch_bounds(voxels: int, size: int) -> list[int]:
    """Where the boxes of `patch_order` that hold nearest to `size` voxels start, and where the last ends."""
    boxes = 1
    while voxels > 2**0.5 * size * boxes:
        boxes *= 2
    return [-(-box * voxels // boxes) for box in range(boxes + 1)]


def keep_within(neighbours: Tensor, start: int) -> Tensor:
    """Renumber the (V, k) neighbours of the rows from `start` on; a voxel replaces those outside them."""
    local = neighbours.long() - start
    return torch.where((local >= 0) & (local < len(local)), local, local[:, :1])
