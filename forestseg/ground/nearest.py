"""`height=nearest_ground`: heights as Itakura et al. normalise them."""

from dataclasses import dataclass

from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import require_positive
from forestseg.ops.spatial.neighbours import knn
from forestseg.ops.spatial.voxels import voxel_downsample
from forestseg.scene import Ground


@dataclass(frozen=True)
class NearestGroundHeight:
    """A point's z less that of the nearest ground point. Without ground points, the terrain stands in.

    Attributes:
        voxel_size: the points of one voxel share their nearest ground point.
        horizontal: look for it as seen from above. On a slope, the nearest in 3D lies uphill.
    """

    voxel_size: float = 0.05
    horizontal: bool = False

    def __post_init__(self) -> None:
        require_positive("height", voxel_size=self.voxel_size)

    def __call__(self, cloud: PointCloud, ground: Ground) -> Tensor:
        xyz = cloud.xyz
        floor, _ = voxel_downsample(xyz[ground.mask], self.voxel_size)
        if not len(floor):
            return xyz[:, 2] - ground.terrain.sample(xyz)
        rows = (~ground.mask).nonzero()[:, 0]
        axes = xyz.new_tensor([1, 1, 0 if self.horizontal else 1])
        above, voxels = voxel_downsample(xyz[rows] * axes, self.voxel_size)
        base = floor[knn(floor * axes, 1, above).index[:, 0], 2]
        return xyz.new_zeros(len(xyz)).index_copy_(0, rows, xyz[rows, 2] - base[voxels.inverse])
