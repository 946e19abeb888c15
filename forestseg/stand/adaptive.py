"""`stand=voxels`: the voxel model with a leaf area that does not follow the point spacing."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import warn
from forestseg.ops.segment import segment_sum
from forestseg.ops.spatial.voxels import voxelize_cells
from forestseg.stand.model import LabelledVoxels
from forestseg.stand.voxels import VoxelStand

_BLOCK_SPACINGS = 3  # a block is at least this many point spacings wide, so that foliage seldom misses it
_CHECKED_SPACING = 0.1  # the sparsest clouds on which `block_fill` was measured


@dataclass(frozen=True)
class AdaptiveStand(VoxelStand):
    """Count blocks of voxels that hold foliage: far fewer of them go missing when a cloud is thinned.

    The voxels grow to a multiple of `voxel_size` where the points are further apart than that.

    Attributes:
        block_size: the least edge of a block; it is rounded up to whole voxels.
        block_fill: the leaf area of a block, in block faces; measured by scripts/lai_bias.py.
        leaf_share: a block counts in full once this share of its points is leaf, and in proportion below
            that, so that a few wrong labels do not cover a stem in leaves.
        min_height: voxels below this height are litter and herbs, and get no leaf area.
    """

    min_points: int = 1
    block_size: float = 0.15
    block_fill: float = 0.33
    leaf_share: float = 0.25
    min_height: float = 0.3

    def size_for(self, spacing: float) -> float:
        return round(self.voxel_size * _multiple(spacing, self.voxel_size), 9)

    def leaf_area(self, model: LabelledVoxels, spacing: float) -> Tensor:
        voxels = model.voxels
        self._warn_if_sparse(voxels.size, spacing)
        side = _multiple(max(self.block_size, _BLOCK_SPACINGS * spacing), voxels.size)
        blocks = voxelize_cells(voxels.cells // side, side * voxels.size)
        own = model.leaf_points * ((model.category > 0) & (model.height >= self.min_height))
        leaves = segment_sum(own, blocks.inverse, len(blocks))
        points = segment_sum(voxels.counts, blocks.inverse, len(blocks))
        leafy = (leaves / (points * self.leaf_share)).clamp_(max=1)
        # The first-order jackknife: for each block that was hit once, about one more was missed.
        area = torch.where(leaves == 1, 2 * leafy, leafy) * (self.block_fill * blocks.size**2)
        return (area / leaves.clamp(min=1))[blocks.inverse] * own

    def _warn_if_sparse(self, size: float, spacing: float) -> None:
        if spacing > _CHECKED_SPACING:
            warn(
                f"With points {spacing:.2f} m apart, the cloud is too sparse to show foliage: its LAI and "
                f"leaf areas, from voxels of {size:g} m, only serve to compare clouds scanned alike."
            )
        elif size > 1.5 * self.voxel_size:
            warn(
                f"With points {spacing:.3f} m apart, the cloud is too sparse for voxels of "
                f"{self.voxel_size:g} m, so the voxel model uses {size:g} m."
            )


def _multiple(length: float, unit: float) -> int:
    """The fewest units, at least one, that span the length."""
    return max(math.ceil(length / unit - 1e-6), 1)
