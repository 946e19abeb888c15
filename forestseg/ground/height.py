"""`height=terrain`: heights above the terrain model."""

from dataclasses import dataclass

from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.scene import Ground


@dataclass(frozen=True)
class TerrainHeight:
    """A point's z less the terrain's z below it."""

    def __call__(self, cloud: PointCloud, ground: Ground) -> Tensor:
        return cloud.xyz[:, 2] - ground.terrain.sample(cloud.xyz)
