"""`stand=voxels` and `stand=miyamoto`: from labelled points to the voxel model and its products.

Miyamoto, Sunouchi and Takagi, "Modeling Forest Structure using Voxel".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import UserError, require_positive, warn
from forestseg.ops.segment import segment_sum
from forestseg.ops.voxel import voxelize
from forestseg.scene import Plot, StandModel
from forestseg.stand import products
from forestseg.stand.model import LEAF, MIXED, LabelledVoxels, label_voxels


@dataclass(frozen=True)
class VoxelStand:
    """Mark the voxels of the vegetation, give each a leaf area, and sum those by cell, layer and tree."""

    size: float = 0.05
    min_points: int = 3
    leaf_fill: float = 1.0
    mixed_fill: float = 0.5
    cell: float = 1.0
    open_height: float = 20.0
    profile_step: float = 0.5
    stem_heights: Sequence[float] = (1.3,)
    stem_voxels: int = 4

    def __call__(self, plot: Plot, wood: Tensor, tree: Tensor, count: int) -> StandModel:
        standing = (~plot.ground.mask).nonzero()[:, 0]
        wood, tree = wood[standing], tree[standing]
        voxels = voxelize(plot.cloud.xyz[standing], self.size)
        model = label_voxels(voxels, wood, tree, plot.ground.terrain, self.min_points)
        area = (
            (model.category == LEAF) * self.leaf_fill + (model.category == MIXED) * self.mixed_fill
        ) * self.size**2
        scanned = products.scanned_cells(plot.cloud.xyz, self.cell)
        cell = scanned.index(model.centres)
        lai = products.per_square_metre(scanned, cell, area)
        space = products.open_space(model, scanned, cell, self.open_height)
        ground_area = int(lai.values.isfinite().sum()) * self.cell**2
        share = (area / model.leaf_points.clamp(min=1))[voxels.inverse].masked_fill_(wood, 0)
        kept = model.category.nonzero()[:, 0]
        x, y, z = model.centres[kept].unbind(1)
        return StandModel(
            tables={
                "voxels": {
                    "x": x,
                    "y": y,
                    "z": z,
                    "category": model.category[kept],
                    "points": voxels.counts[kept],
                    "height_above_ground": model.height[kept],
                    "leaf_area_cm2": area[kept] * 1e4,
                },
                "stem_positions": products.stem_positions(model, self.stem_heights, self.stem_voxels),
                "leaf_profile": products.leaf_profile(model.height, area, self.profile_step, ground_area),
            },
            rasters={"lai": lai, "open_space": space},
            leaf_area=segment_sum(share.double(), tree + 1, count + 1)[1:].float(),
            figures={
                "lai": float(lai.values.nanmean()),
                "leaf_area_m2": float(area.sum()),
                "open_space_m": float(space.values.nanmean()),
                "voxel_size_m": self.size,
            },
        )
