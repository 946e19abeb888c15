"""The volume of a tree from its voxels, after Senda, Shigeta, Guo and Kawahara."""

from dataclasses import dataclass, replace

from torch import Tensor

from forestseg.errors import UserError, require_positive, warn
from forestseg.ops.segment import segment_max, segment_min, segment_sum
from forestseg.ops.spatial.voxel_morphology import close_voxels
from forestseg.ops.spatial.voxels import voxelize
from forestseg.scene import Trees

_WIDEST_CLOSING = 20  # each step costs two passes over all voxels


@dataclass(frozen=True)
class VoxelVolume:
    """Close each tree's voxels horizontally, then add them up.

    A voxel with points counts its edge times the extent of its points in x and in y. A voxel that the closing
    adds counts whole. The result depends strongly on the voxel size, so compare only volumes that share it.

    Attributes:
        voxel_size: edge length.
        closing_radius: steps of the closing, which fills hollows up to twice as many voxels wide.
    """

    voxel_size: float = 0.2
    closing_radius: int = 1

    def __post_init__(self) -> None:
        require_positive("volume", voxel_size=self.voxel_size)
        if type(self.closing_radius) is not int or not 0 <= self.closing_radius <= _WIDEST_CLOSING:
            raise UserError(
                f"volume.closing_radius must be a whole number of voxels from 0 to {_WIDEST_CLOSING}, "
                f"but is {self.closing_radius!r}."
            )

    def __call__(self, trees: Trees) -> Tensor:
        xyz, size = trees.cloud.xyz, self.voxel_size
        if trees.count and size < 2 * trees.spacing:
            warn(
                f"voxel_volume_m3 is too low: the points are {trees.spacing:.2f} m apart, and a voxel with "
                f"one point counts nothing. Set volume.voxel_size to {4 * trees.spacing:.2f} or more."
            )
        voxels = voxelize(xyz, size, trees.batch)
        volume = xyz.new_full((len(voxels),), size)
        for axis in (0, 1):
            column = xyz[:, axis].contiguous()
            volume *= segment_max(column, voxels.inverse, len(voxels)) - segment_min(
                column, voxels.inverse, len(voxels)
            )
        # Closing the voxels without their points spares it a pass over the points at every step.
        closed = close_voxels(replace(voxels, inverse=voxels.inverse[:0]), self.closing_radius, "horizontal")
        filled = segment_sum((closed.counts == 0).long(), closed.batch, trees.count)
        return (segment_sum(volume.double(), voxels.batch, trees.count) + filled * size**3).to(xyz.dtype)
