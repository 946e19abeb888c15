"""`leafwood=bare`: a leaf-off scan."""

from dataclasses import dataclass

from torch import Tensor

from forestseg.cloud import PointCloud


@dataclass(frozen=True)
class AllWood:
    """Call every point wood."""

    def __call__(self, cloud: PointCloud, batch: Tensor | None = None) -> Tensor:
        return cloud.xyz.new_ones(len(cloud))
