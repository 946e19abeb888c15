"""`segmentation=given` and `segmentation=single`: trees that need no finding."""

from dataclasses import dataclass

import torch
from torch import Tensor

from forestseg.errors import UserError, warn
from forestseg.ops.graphs.components import voxel_components
from forestseg.ops.segment import segment_max, segment_min
from forestseg.ops.spatial.voxels import voxelize
from forestseg.scene import Plot

_STEM_BAND, _STEM_VOXEL = (0.4, 2.4), 0.25
_MANY_STEMS = 2


@dataclass(frozen=True)
class GivenTrees:
    """Read each point's tree from `field`. Values of 0 or less, NaN and `no_tree` mean no tree."""

    field: str = "tree_id"
    no_tree: float | None = None

    def __call__(self, plot: Plot) -> Tensor:
        fields = plot.cloud.fields
        if self.field not in fields:
            raise UserError(
                f"segmentation=given needs the field {self.field!r}, but the cloud has "
                f"{', '.join(fields) or 'no fields'}: set segmentation.field."
            )
        ids = fields[self.field].double()
        # LAS tools mark "no tree" with the largest float, too.
        tree = (ids > 0) & (ids < 2.0**53)
        if self.no_tree is not None:
            tree &= ids != self.no_tree
        if ids.ndim != 1 or bool((tree & (ids != ids.round())).any()):
            raise UserError(f"The field {self.field!r} does not hold whole numbers: set segmentation.field.")
        return torch.where(tree, ids, -1).long()


@dataclass(frozen=True)
class SingleTree:
    """Take all that is not ground as one tree."""

    def __call__(self, plot: Plot) -> Tensor:
        if (stems := _count_stems(plot)) >= _MANY_STEMS:
            warn(
                f"The cloud was measured as one tree, but {stems} stems stand apart in it. "
                "If it is a plot, use preset=forest."
            )
        return -plot.ground.mask.long()


def _count_stems(plot: Plot) -> int:
    """How many separate things rise through the whole of the band."""
    low, high = _STEM_BAND
    rows = ((plot.height > low) & (plot.height < high)).nonzero()[:, 0]
    voxels = voxelize(plot.cloud.xyz[rows], _STEM_VOXEL)
    piece, height = voxel_components(voxels)[voxels.inverse], plot.height[rows]
    span = segment_max(height, piece, len(voxels)) - segment_min(height, piece, len(voxels))
    return int((span > high - low - _STEM_VOXEL).sum())
