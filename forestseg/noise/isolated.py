"""Noise removal: strays in the air or under the ground, and small groups far from the plot."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from forestseg.cloud import PointCloud
from forestseg.errors import require_positive, warn
from forestseg.ops.bounds import bounding_box
from forestseg.ops.chunks import map_chunks
from forestseg.ops.graphs.components import voxel_components
from forestseg.ops.segment import segment_count, segment_sum
from forestseg.ops.spatial.voxels import Voxels, voxelize, voxelize_cells

# A remote group this small is noise however many points it has: scanners write missed returns as 0, 0, 0.
_SPOT_VOXELS = 8
# Points this far from a plot would make every grid huge, so they are set aside even with `noise=none`.
_OUT_OF_REACH = 200.0


@dataclass(frozen=True)
class IsolatedPoints:
    """Mark the points that have almost no others around them.

    Attributes:
        voxel: least edge of the voxels that points are counted in.
        spacings: the edge is at least this many point spacings, so a sparse cloud is not all noise.
        min_points: a voxel is noise if it and the 26 around it hold fewer points.
        remote_distance: a group with about this gap to all other points ...
        remote_share: ... is noise if it holds less than this share of the cloud.
    """

    voxel: float = 0.4
    spacings: float = 4.0
    min_points: int = 4
    remote_distance: float = 50.0
    remote_share: float = 0.002

    def __post_init__(self) -> None:
        require_positive("noise", **vars(self))

    def __call__(self, cloud: PointCloud, spacing: float) -> Tensor:
        voxels = voxelize(cloud.xyz, max(self.voxel, self.spacings * spacing))
        noise, thin = self._remote(voxels), (voxels.counts < self.min_points).nonzero()[:, 0]
        counts = torch.cat([voxels.counts, voxels.counts.new_zeros(1)])
        offsets = thin.new_tensor(list(product((-1, 0, 1), repeat=3)))

        def look_around(rows: slice) -> None:
            around = counts[voxels.lookup(voxels.cells[thin[rows], None] + offsets)].sum(1)
            noise[thin[rows]] |= around < self.min_points

        map_chunks(look_around, len(thin), 100 * len(offsets), thin.device)
        return noise.index_select(0, voxels.inverse)

    def _remote(self, voxels: Voxels) -> Tensor:
        blocks = voxelize_cells(voxels.cells // max(round(self.remote_distance / voxels.size), 1))
        group = voxel_components(blocks)[blocks.inverse]
        size = segment_sum(voxels.counts, group, len(blocks))[group]
        spot = segment_count(group, len(blocks))[group] <= _SPOT_VOXELS
        remote = (size < self.remote_share * len(voxels.inverse)) | (spot & ~spot.all())
        if count := int((voxels.counts * remote).sum()):
            warn(
                f"{count:,} point(s) lie over {self.remote_distance:g} m from the plot and are classed as "
                "noise."
            )
        return remote


def far_points(cloud: PointCloud, spacing: float) -> Tensor:
    """(N,) bool: the small groups that lie hundreds of metres from the plot, and no other noise."""
    if float(bounding_box(cloud.xyz).diff(dim=0).max()) <= _OUT_OF_REACH:
        return torch.zeros_like(cloud.xyz[:, 0], dtype=torch.bool)
    return IsolatedPoints(min_points=1, remote_distance=_OUT_OF_REACH)(cloud, spacing)
